// All of `auto`, as in portable/auto/passes.py. The solves are in double, and the network is in
// the type of the spectra.

constexpr int RESIDUAL_INPUTS = 2 * SEGMENT + 2;

// What the network is told of a cell, about the baseline in the row of values.
struct Residual {
    Stored inputs[RESIDUAL_INPUTS], typical;

    DEVICE Residual(const Grid& grid) {
        Stored e[SEGMENT], squares = 0, seen = 0;
        FOR_EACH(j, SEGMENT) {
            e[j] = (grid.y[j] - values[j]) * grid.seen[j];
            squares += e[j] * e[j], seen += grid.seen[j];
        }
        const Stored own_power = power(squares / SEGMENT), own_level = level(own_power);
        struct {
            Real seen, level, power;
        } sums = {seen, seen * own_level, own_power};
        sums = over_block<Add>(sums);
        const Stored usual = sums.level / sums.seen, rms = sqrt(Stored(sums.power / CELLS));
        typical = exp(usual);
        FOR_EACH(j, SEGMENT)
            inputs[j] = compressed(e[j], typical), inputs[SEGMENT + j] = bounded(e[j], rms);
        inputs[2 * SEGMENT] = loudness(own_level, usual);
        inputs[2 * SEGMENT + 1] = noisiness(usual);
    }
};

// All that the first matrix takes but the residuals, whose rows lie between these.
DEVICE void start_network(const Grid& grid, const Stored* matrix) {
    clear_state();
    Stored seen[SEGMENT];
    FOR_EACH(j, SEGMENT) seen[j] = grid.seen[j];
    feed(seen, matrix);
    const Stored constants[] = {1, density(grid.channels)};
    feed(constants, matrix + (SEGMENT + FIRST_FITS * RESIDUAL_INPUTS) * OWN_FEATURES);
}

// Sets the weights and the flexibility of the next fit, and returns the height of the bands.
DEVICE Real follow_network(const Grid& grid, const Residual& residual, const Stored* matrices) {
    feed(residual.inputs, matrices + AT_IN);
    const Advice advice = advise(matrices);
    FOR_EACH(j, SEGMENT) weights[j] = grid.seen[j] * point_weight(residual.inputs[j], advice);
    // A bend has the stiffness of the point before it.
    const Row flexibility = {FLEXIBILITY};
    const Real own = 1 / Real(stiffness(advice));
    for (int j = 1; j <= SEGMENT; ++j)
        flexibility.anywhere((threadIdx.x * SEGMENT + j) % POINTS) = own;
    __syncthreads();
    if (threadIdx.x == 0) flexibility[0] = own;
    return band_height(residual.typical, advice);
}

KERNEL automatic(const PieceJob job) {
    fit_each_spectrum(job, [](const Piece& piece) {
        const Grid grid(piece);
        if (grid.channels < LEAST_CHANNELS) return Status{};
        const Stored* network = piece.job.network;
        start_network(grid, network);
        Segment segment;
        LOOP(j, SEGMENT) Row{FLEXIBILITY}[j] = 1, Row{STEPS}[j] = 1;
        Real band = 0;
        // One loop for all fits, so that the solve is compiled once.
#pragma unroll 1
        for (int fit = 0;; ++fit) {
            segment.inverse_lam = fit < FIRST_FITS ? 1 / first_lam(fit) : 1;
            FOR_EACH(j, SEGMENT) values[j] = grid.y[j] - band;
            const Row z = values;
            solve_segment(segment, [](int j, Channel c) { return c.weight * values[j]; }, z);
            const int pass = fit + 1 - FIRST_FITS;
            if (pass == PASSES) break;
            const Residual residual(grid);
            if (fit < FIRST_FITS)
                feed(residual.inputs, network + (SEGMENT + fit * RESIDUAL_INPUTS) * OWN_FEATURES);
            if (pass >= 0)
                band = follow_network(grid, residual, network + AT_PASS + pass * PASS_VALUES);
        }
        grid.put_baseline(piece);
        return Status{PASSES, true};
    });
}
