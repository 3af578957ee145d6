// What the kernels of the penalised methods are given. Their variants have these constants too:
//   ORDER            of the penalty
//   SEGMENT          each thread has so many neighbouring channels
//   IS_UNEVEN        whether there may be flexibility and steps
//   HAS_BREAKS, HAS_KINKS
//   STAGES_EXTRAS    whether shared memory has room for flexibility, steps and kinks too
//   SHARED_GAINS     how many gains a thread keeps in shared memory, for want of registers
//
// A block takes one spectrum at a time. The padding goes in front, where a channel without weight
// changes nothing.

constexpr int CAPACITY = THREADS * SEGMENT;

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
    Input varying_p;  // if present, it stands in for p
    Real *baselines, *moments, *last_weights;  // the last two may be null
    int* passes;
    bool* converged;
    Surroundings surroundings[HAS_BREAKS ? THREADS : 1];
};
// `automatic` borrows the sweeps, and has another argument.
static_assert(IS_PIECEWISE || sizeof(Job) == JOB_BYTES, "launch.py and job.cuh disagree");
