from sparsecov._arrays import Floats
from sparsecov.linalg.schedule import Schedule
from sparsecov.linalg.supernodes import SupernodalTree

class Sweeps:
    def __init__(self, tree: SupernodalTree, schedule: Schedule, arena: Floats) -> None: ...
    def invert(self, factor: Floats, inverse: Floats, values: Floats) -> None: ...
    def hessian_product(
        self, factor: Floats, inverse: Floats, tangent: Floats, vector: Floats, product: Floats
    ) -> None: ...
