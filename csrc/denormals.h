/* Covariances that decay fast with distance underflow, and x86 takes a hundred times as long
   over a denormal number. Flushing them changes nothing above 1e-308. The mode is per thread. */
#ifndef SPARSECOV_DENORMALS_H
#define SPARSECOV_DENORMALS_H

#if defined(__x86_64__)
#include <xmmintrin.h>
static inline unsigned flush_denormals(void)
{
    unsigned old = _mm_getcsr();
    _mm_setcsr(old | 0x8040);
    return old;
}
static inline void restore_denormals(unsigned old) { _mm_setcsr(old); }
#else
static inline unsigned flush_denormals(void) { return 0; }
static inline void restore_denormals(unsigned old) { (void)old; }
#endif

#endif
