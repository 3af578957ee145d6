// Header-free, so that NVRTC needs no toolkit. source.py puts these definitions in front:
//   Stored, Real   the type in memory, and the type of the arithmetic
//   ORDER          1 or 2
//   the structs and functions of _mathematics/step.py
//   for reweight:  those of _mathematics/reweighting.py, weight_rule and NEEDS_NEGATIVES
//
// A block is one warp, and each thread carries one spectrum. Spectra are rows in memory, so they
// pass through a square in shared memory: neighbouring threads then touch neighbouring addresses,
// both in the rows and in the channel-major scratch. A block goes from tile to tile of spectra and
// keeps its scratch, so the launcher bounds the scratch by the number of blocks.

#define WARP 32
typedef long long Index;
typedef Real Square[WARP][WARP + 1];  // the spare column avoids bank conflicts

__device__ inline Real not_a_number() { return sqrt(Real(-1)); }
__device__ inline Index smaller(Index a, Index b) { return a < b ? a : b; }

// What the side and the way back need of the matrix at one channel.
template <typename T> struct Factor {
    Channel<T> channel;
    Matrix<T> after;
    Gains<T> gains;
    T rescaling;
};

template <typename T> __device__ inline Factor<T> take_weight(Matrix<T>& matrix, T h, T lam) {
    const Channel<T> channel = {h, 1 / lam, 1};
    const Matrix<T> before = matrix, after = advance_matrix(before, channel);
    const T factor = rescaling(size(after));
    matrix = rescaled_matrix(after, factor);
    return {channel, after, gains(before, after, channel), factor};
}

// Returns the offset to keep.
__device__ inline Real take_load(Side<Real>& side, const Factor<Real>& f, Real load) {
    const Real kept = offset(side, f.gains.per_side);
    side = rescaled_side(advance_side(side, f.channel, f.after, load), f.rescaling);
    return kept;
}

__device__ inline Point<Real> starting_point(const Side<Real>& side, Real d) {
    return last_point(side, d > 0 ? d : not_a_number());
}

// Steps to the channel before, and returns the level that it leaves.
__device__ inline Real step_back(Point<Real>& at, const Gains<Real>& kept_gains, Real kept_offset) {
    const Real level = at.level;
    at = retreat(at, Real(1), bend_back(at, kept_gains, kept_offset));
    return level;
}

// One thread's view of an array in the scratch.
struct Column {
    Real* data;
    Index stride;
    __device__ Real& operator[](Index i) const { return data[i * stride]; }
};

// Up to WARP spectra that share a lam.
struct Tile {
    Index m, n, g, row, rows;
    __device__ Tile(Index index, Index m, Index n) : m(m), n(n) {
        const Index per_lam = (m + WARP - 1) / WARP;
        g = index / per_lam;
        row = index % per_lam * WARP;
        rows = smaller(WARP, m - row);
    }
    __device__ bool is_mine() const { return threadIdx.x < rows; }
    __device__ Index first_job() const { return g * m + row; }
    __device__ Column column(Real* scratch, Index slots, Index slot) const {
        const Index width = smaller(WARP, m);
        return {scratch + (blockIdx.x * slots + slot) * n * width + threadIdx.x % width, width};
    }
};

// Calls take(i, value(r, i)) in thread r, for every channel i in rising order.
template <typename Value, typename Take>
__device__ inline void read_rows(const Tile& tile, Square& square, Value value, Take take) {
    for (Index first = 0; first < tile.n; first += WARP) {
        const int count = smaller(WARP, tile.n - first), lane = threadIdx.x;
        if (lane < count) {
#pragma unroll 8
            for (int r = 0; r < tile.rows; ++r) square[r][lane] = value(r, first + lane);
        }
        __syncthreads();
        if (tile.is_mine()) {
#pragma unroll 8
            for (int j = 0; j < count; ++j) take(first + j, square[lane][j]);
        }
        __syncthreads();
    }
}

// Writes thread r's give(i) to its row of out, for every channel i in falling order.
template <typename Give>
__device__ inline void write_rows(const Tile& tile, Square& square, Stored* out, Give give) {
    out += tile.first_job() * tile.n;
    for (Index first = (tile.n - 1) / WARP * WARP; first >= 0; first -= WARP) {
        const int count = smaller(WARP, tile.n - first), lane = threadIdx.x;
        if (tile.is_mine()) {
#pragma unroll 8
            for (int j = count - 1; j >= 0; --j) square[lane][j] = give(first + j);
        }
        __syncthreads();
        if (lane < count) {
#pragma unroll 8
            for (int r = 0; r < tile.rows; ++r) out[r * tile.n + first + lane] = square[r][lane];
        }
        __syncthreads();
    }
}

// An input is a pointer with its strides over lam and over spectra; 0 where it is shared.
#define INPUT(name) const Stored* __restrict__ name, Index name##_by_lam, Index name##_by_row
#define ELEMENT(name, r, i) name[tile.g * name##_by_lam + (tile.row + (r)) * name##_by_row + (i)]
#define READER(name) [&](int r, Index i) { return Real(ELEMENT(name, r, i)); }
#define FOR_EACH_TILE \
    for (Index index = blockIdx.x; index < lams * ((m + WARP - 1) / WARP); index += gridDim.x)
#define KERNEL extern "C" __global__ void __launch_bounds__(WARP)

// The forward sweep with a spectrum's own weights.
struct Sweep {
    Column k0, k1, k2;
    Real lam;
    Matrix<Real> matrix = {1, 0, 0, 0, 0};
    Side<Real> side = {};
    __device__ void take(Index i, Real h, Real b) {
        const Factor<Real> factor = take_weight(matrix, h, lam);
        k0[i] = factor.gains.level;
        if (ORDER == 2) k1[i] = factor.gains.slope;
        k2[i] = take_load(side, factor, b);
    }
    __device__ Point<Real> finish() const { return starting_point(side, determinant(matrix)); }
    __device__ Real give(Point<Real>& at, Index i) const {
        return step_back(at, {k0[i], ORDER == 2 ? k1[i] : 0, 0}, k2[i]);
    }
};

__device__ inline Real weighted(Real h, Real x) { return h > 0 ? h * x : 0; }

#ifndef NEEDS_NEGATIVES

// With weights that all spectra share, the matrix is factored once for each lam, in double.
KERNEL factor(Index lams, Index n, INPUT(weights), const Stored* lam, Factor<Real>* factors) {
    const Index g = Index(blockIdx.x) * WARP + threadIdx.x;
    if (g >= lams) return;
    Matrix<double> matrix = {1, 0, 0, 0, 0};
    for (Index i = 0; i < n; ++i) {
        const double h = weights ? weights[g * weights_by_lam + i] : 1;
        const Factor<double> f = take_weight(matrix, h, double(lam[g]));
        factors[g * n + i] = {
            {Real(h), Real(f.channel.flexibility), 1},
            {Real(f.after.w), Real(f.after.p), Real(f.after.q), Real(f.after.r), Real(f.after.d)},
            {Real(f.gains.level), Real(f.gains.slope), Real(f.gains.per_side)},
            Real(f.rescaling)};
    }
}

KERNEL solve_shared(Index lams, Index m, Index n, INPUT(x),
                    const Factor<Real>* __restrict__ factors, Index are_spectra, Index rank,
                    const Stored* __restrict__ scores,
                    const Stored* __restrict__ loadings, Stored* out, Real* scratch) {
    __shared__ Square square;
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        const Factor<Real>* steps = factors + tile.g * n;
        const Column offsets = tile.column(scratch, 1, 0);
        Side<Real> side = {};
        auto deflated = [&](int r, Index i) {
            Real value = ELEMENT(x, r, i);
            for (Index j = 0; j < rank; ++j)
                value -= scores[(tile.row + r) * rank + j] * loadings[j * n + i];
            return value;
        };
        read_rows(tile, square, deflated, [&](Index i, Real b) {
            const Real h = steps[i].channel.weight;
            offsets[i] = take_load(side, steps[i], are_spectra ? weighted(h, b) : b);
        });
        const Factor<Real>& last = steps[n - 1];
        Point<Real> at = starting_point(side, determinant(last.after) * last.rescaling);
        write_rows(tile, square, out,
                   [&](Index i) { return step_back(at, steps[i].gains, offsets[i]); });
    }
}

KERNEL solve_each(Index lams, Index m, Index n, INPUT(x), INPUT(weights), const Stored* lam,
                  Index are_spectra, Stored* out, Real* scratch) {
    __shared__ Square square;
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        Sweep sweep = {tile.column(scratch, 3, 0), tile.column(scratch, 3, 1),
                       tile.column(scratch, 3, 2), lam[tile.g]};
        // Each weight waits in the place of the gain that it will produce.
        read_rows(tile, square, READER(weights), [&](Index i, Real h) { sweep.k0[i] = h; });
        read_rows(tile, square, READER(x), [&](Index i, Real b) {
            const Real h = sweep.k0[i];
            sweep.take(i, h, are_spectra ? weighted(h, b) : b);
        });
        Point<Real> at = sweep.finish();
        write_rows(tile, square, out, [&](Index i) { return sweep.give(at, i); });
    }
}

#else

// Every field of a struct of sums is a Real.
template <typename Sums> __device__ inline void add(Sums& sums, const Sums& terms) {
    for (unsigned j = 0; j < sizeof(Sums) / sizeof(Real); ++j)
        reinterpret_cast<Real*>(&sums)[j] += reinterpret_cast<const Real*>(&terms)[j];
}

// last_weights is null if they are not wanted.
KERNEL reweight(Index lams, Index m, Index n, INPUT(x), INPUT(start), const Stored* lam,
                Index max_iter, double tol, double p, double k, Stored* out, int* passes,
                bool* converged, Stored* last_weights, Real* scratch) {
    __shared__ Square square;
    const Settings<Real> settings = {Real(max_iter), Real(tol), Real(p), Real(k)};
    FOR_EACH_TILE {
        const Tile tile(index, m, n);
        const Column y = tile.column(scratch, 5, 0), weights = tile.column(scratch, 5, 1);
        const Column k0 = tile.column(scratch, 5, 2), k1 = tile.column(scratch, 5, 3);
        const Column z = tile.column(scratch, 5, 4);
        Real lowest = not_a_number(), highest = lowest;
        if (start) read_rows(tile, square, READER(start), [&](Index i, Real h) { weights[i] = h; });
        read_rows(tile, square, READER(x), [&](Index i, Real value) {
            y[i] = value;
            if (!start) weights[i] = 1;
            if (weights[i] < 0) return;
            lowest = fmin(lowest, value);
            highest = fmax(highest, value);
        });

        const Scaling<Real> units = scaling(lowest, highest);
        Verdict<Real> outcome = {1, 0, 0};
        if (tile.is_mine()) {
            SpectrumSums<Real> spectrum = {};
            for (Index i = 0; i < n; ++i) {
                const bool included = !(weights[i] < 0);
                y[i] = included ? scaled(y[i], units) : not_a_number();
                if (!included) weights[i] = 0;
                add(spectrum, spectrum_terms(y[i], Real(included), units));
            }
            Statistics<Real> known = first_statistics(spectrum, units, settings);
            int pass = 0;
            while (outcome.goes_on) {
                Sweep sweep = {k0, k1, z, lam[tile.g]};
#pragma unroll 4
                for (Index i = 0; i < n; ++i) sweep.take(i, weights[i], weighted(weights[i], y[i]));
                Point<Real> at = sweep.finish();

                Evidence<Real> seen = {Real(++pass), at.level, spectrum, {}, {}};
                auto replace_weight = [&](Index i, Real e) {
                    const Real old = weights[i];
                    weights[i] = e == e ? weight_rule(e, known) : 0;
                    if (last_weights) k0[i] = old;
                    add(seen.weights, weight_terms(old, weights[i]));
                };
#pragma unroll 4
                for (Index i = n - 1; i >= 0; --i) {
                    const Real level = z[i] = sweep.give(at, i), e = y[i] - level;
                    add(seen.residual, residual_terms(e, units));
                    if (!NEEDS_NEGATIVES) replace_weight(i, e);
                }
                if (NEEDS_NEGATIVES) {
                    known = statistics(known, seen.t, seen.residual);
#pragma unroll 4
                    for (Index i = 0; i < n; ++i) replace_weight(i, y[i] - z[i]);
                }
                outcome = verdict(seen, settings);
            }
            passes[tile.first_job() + threadIdx.x] = pass;
            converged[tile.first_job() + threadIdx.x] = outcome.converged;
        }
        const Real spoiler = outcome.failed ? not_a_number() : 0;
        write_rows(tile, square, out, [&](Index i) { return restored(z[i], units) + spoiler; });
        if (last_weights)
            write_rows(tile, square, last_weights, [&](Index i) { return k0[i] + spoiler; });
    }
}

#endif
