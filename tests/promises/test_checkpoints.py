"""A release's checkpoints resume for ever. Never regenerate a release's archive."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from promises.checkpoints import RUNS, multiscale

from sparsecov import SparsecovWarning

# No step takes this many products, so a history that shows it came from the checkpoint.
MARK = 987_654


@pytest.fixture(params=["0.1.0", "0.2.0"])
def saved(request, tmp_path):
    shutil.unpack_archive(Path(__file__).with_name(f"checkpoints-{request.param}.zip"), tmp_path)
    return tmp_path


def edit(path, change):
    with np.load(path) as stored:
        arrays = dict(stored)
    change(arrays)
    np.savez(path, **arrays)
    return arrays


def mark_steps(arrays):
    if "history" in arrays:
        arrays["history"][:, 4] = MARK


@pytest.mark.parametrize("state", ["unfinished", "finished"])
@pytest.mark.parametrize("name", RUNS)
def test_it_resumes_from_the_saved_steps_to_the_same_answer(saved, name, state):
    folder = saved / name / state
    tasks = {path: edit(path, mark_steps) for path in sorted(folder.glob("*.npz"))}
    done = {p: p.read_bytes() for p, task in tasks.items() if np.isfinite(task.get("logdet", 0))}
    assert name == "cv" or (len(done) == len(tasks)) == (state == "finished")

    fits = RUNS[name][0](checkpoint=folder)

    with np.load(saved / name / "answer.npz") as answer:
        assert [fit.shrinkage for fit in fits] == answer["shrinkage"].tolist()
        for fit, expected in zip(fits, answer["precision"], strict=True):
            np.testing.assert_allclose(
                fit.precision.toarray(), expected, atol=1e-4 * expected.max()
            )
    assert {path: path.read_bytes() for path in done} == done
    steps = [len(task["history"]) for task in tasks.values() if "history" in task]
    reused = [sum(line.products == MARK for line in fit.history) for fit in fits]
    if name == "blocks":
        # The result shows one block's history; the other's file must have been carried on too.
        assert reused[0] in steps
        assert all(np.isfinite(np.load(path)["logdet"]) for path in tasks)
    elif steps:
        assert sorted(reused) == sorted(steps)
    assert all(steps)


@pytest.mark.parametrize("state", ["unfinished", "finished"])
def test_saved_scores_of_folds_decide_the_shrinkage(saved, state):
    edit(saved / "cv" / state / "all-neighbors4-fold0-1.npz", lambda task: task.update(score=1e9))
    [fit] = RUNS["cv"][0](checkpoint=saved / "cv" / state)
    assert fit.shrinkage == 1


def test_multiscale_rows_of_the_old_order_are_fitted_again_and_left_as_they_were(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("checkpoints-0.2.0.zip"), tmp_path)
    old = {path: path.read_bytes() for path in (tmp_path / "multiscale").iterdir()}
    for _ in "first run", "resumed":
        with pytest.warns(SparsecovWarning, match="fitted again"):
            model = multiscale(checkpoint=tmp_path / "multiscale")
        assert (model.factor != multiscale().factor).nnz == 0
    assert {path: path.read_bytes() for path in old} == old
