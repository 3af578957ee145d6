// What a kernel is given. The kernels need no header, so NVRTC needs no toolkit. In front of these
// files source.py puts the mathematics, translated from Python, and the constants of one variant:
//   Real             float or double
//   ORDER            of the penalty
//   WARPS, SEGMENT   a block has so many warps, and each thread so many neighbouring channels
//   IS_UNEVEN        whether there may be flexibility and steps
//   HAS_BREAKS, HAS_KINKS
//   STAGES_EXTRAS    whether shared memory has room for flexibility, steps and kinks too
//   SHARED_GAINS     how many gains a thread keeps in shared memory, for want of registers
//
// A block takes one spectrum at a time. The padding goes in front, where a channel without weight
// changes nothing.

#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 1)
// Unrolled, so that the arrays that it indexes stay in registers.
#define FOR_EACH(index, count) _Pragma("unroll") for (int index = 0; index < (count); ++index)
#define FOR_EACH_BACKWARD(index, count) \
    _Pragma("unroll") for (int index = (count) - 1; index >= 0; --index)
// Not unrolled in full, which for work on shared memory would only cost registers.
#define LOOP(index, count) _Pragma("unroll 2") for (int index = 0; index < (count); ++index)

typedef long long Index;
constexpr int WARP = 32, THREADS = WARPS * WARP, CAPACITY = THREADS * SEGMENT;

// An array with neighbouring channels side by side. A stride is 0 where the values are shared.
struct Input {
    const Real* values;  // null if it is absent
    Index by_lam, by_row;
    DEVICE const Real* row(Index lam, Index row) const {
        return values ? values + lam * by_lam + row * by_row : nullptr;
    }
};

// Where the breaks lie, as one thread sees them.
struct Surroundings {
    unsigned breaks;       // a bit for each of its channels
    unsigned char behind;  // threads to the nearest break, or to the first thread; 0 for its own
    unsigned char ahead;   // the same towards the last thread
    unsigned short piece;  // of the channel before its first
};

// launch.py fills this in.
struct Job {
    Index lams, spectra, channels, pieces, rank, spectra_per_block, are_spectra;
    double max_iter, tol, p, k;
    Input x, weights, lam, flexibility, steps, kinks, scores, loadings;
    Real *baselines, *moments, *last_weights;  // the last two may be null
    int* passes;
    bool* converged;
    Surroundings surroundings[HAS_BREAKS ? THREADS : 1];
};
static_assert(sizeof(Job) == JOB_BYTES, "launch.py and job.cuh disagree");

// Hides a value from the optimiser, which would otherwise work out all that follows from it long
// before it is needed, and run out of registers.
template <typename T> DEVICE T afresh(T value) {
    asm volatile("" : "+r"(value));
    return value;
}

DEVICE Real not_a_number() { return sqrt(Real(-1)); }
