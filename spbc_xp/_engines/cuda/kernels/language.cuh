// What all kernels are written in. They need no header, so NVRTC needs no toolkit. In front of
// these files source.py puts the mathematics, translated from Python, and a variant's constants:
//   Stored           float or double, as the spectra are
//   Real             the same, but always double in `automatic`
//   WARPS            in a block
//   JOB_BYTES        the size of the kernel's one argument

#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 1)
// Unrolled, so that the arrays that it indexes stay in registers.
#define FOR_EACH(index, count) _Pragma("unroll") for (int index = 0; index < (count); ++index)
#define FOR_EACH_BACKWARD(index, count) \
    _Pragma("unroll") for (int index = (count) - 1; index >= 0; --index)
// Not unrolled in full, which for work on shared memory would only cost registers.
#define LOOP(index, count) _Pragma("unroll 2") for (int index = 0; index < (count); ++index)
// Every THREADS-th entry. A thread needs no barrier between loops over its own.
#define FOR_OWN(index, count) for (int index = threadIdx.x; index < (count); index += THREADS)

typedef long long Index;
constexpr int WARP = 32, THREADS = WARPS * WARP;

extern __shared__ Real shared_values[];

// Hides a value from the optimiser, which would otherwise work out all that follows from it long
// before it is needed, and run out of registers.
template <typename T> DEVICE T afresh(T value) {
    asm volatile("" : "+r"(value));
    return value;
}

DEVICE Real not_a_number() { return sqrt(Real(-1)); }
template <typename T> DEVICE bool is_finite(T value) { return 0 * value == 0; }
