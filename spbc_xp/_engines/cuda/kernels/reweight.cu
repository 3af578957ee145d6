// The whole reweighting loop. source.py also defines weight_rule, DROPS_POINTS and ADAPTS_PENALTY.

// Which of a thread's channels take part. The others have the value 0 and the weight 0.
struct Included {
    unsigned bits;
    DEVICE bool operator[](int j) const { return bits >> j & 1; }
};

// How many different positions come before the segment.
DEVICE Real first_place(const Segment& segment) {
    Real own = 0;
    LOOP(j, SEGMENT) own += segment.steps[j] > 0;
    return true_start<FORWARD>(own, Real(0), place_in_scan<FORWARD>(), identity<Real>());
}

// Without breaks and repeated positions, the stop test is guard enough.
DEVICE bool needs_guarding(const Segment& segment) {
    if (HAS_BREAKS || !IS_UNEVEN) return HAS_BREAKS;
    Real shortest = 1;
    LOOP(j, SEGMENT) shortest = fmin(shortest, segment.steps[j]);
    return over_block<Least>(shortest) == 0;
}

// The outermost places with a positive weight. The first is negated, so that one reduction serves.
struct Span {
    Real minus_first, last;
};

// Puts the old weights back in each piece that could not be solved with the new ones.
DEVICE void keep_anchors(const Job& job, const Segment& segment, Row next) {
    const Real start = first_place(segment);
    for (int piece = 0; piece < job.pieces; ++piece) {
        Span span = {-2 * CAPACITY, -1};
        Real place = start;
        unsigned members = 0;
        int current = HAS_BREAKS ? segment.around.piece : 0;
        LOOP(j, SEGMENT) {
            current += segment.starts_piece(j), place += segment.steps[j] > 0;
            if (current != piece) continue;
            members |= 1u << j;
            if (next[j] > 0) span = {fmax(span.minus_first, -place), place};
        }
        span = over_block<Most>(span);
        if (is_anchored(-span.minus_first, span.last)) continue;
        LOOP(j, SEGMENT)
            if (members >> j & 1) next[j] = weights[j];
    }
}

// Scales the spectrum in its row, and gives excluded channels the weight 0.
DEVICE Scaling scale_spectrum(Included& included, SpectrumSums& sums) {
    Real lowest = not_a_number(), highest = lowest;
    included.bits = 0;
    LOOP(j, SEGMENT) {
        if (weights[j] < 0) continue;
        included.bits |= 1u << j;
        lowest = fmin(lowest, values[j]), highest = fmax(highest, values[j]);
    }
    const Scaling units = scaling(over_block<Least>(lowest), over_block<Most>(highest));
    sums = {};
    LOOP(j, SEGMENT) {
        values[j] = included[j] ? scaled(values[j], units) : 0;
        if (!included[j]) weights[j] = 0;
        add(sums, spectrum_terms(values[j], included[j], units));
    }
    sums = over_block<Add>(sums);
    return units;
}

// The new weights of asPLS. Its solves take them adapted, and its stop test as the rule gives them.
// Shared memory has no room for both, so those wait in `ruled`, in global memory. There a negative
// one marks an excluded channel.
DEVICE WeightSums adapt_weights(Row residuals, Included included, Statistics now, Real* ruled,
                                int n) {
    Real largest = 0;
    LOOP(j, SEGMENT) {
        if (!included[j]) residuals[j] = 0;
        largest = fmax(largest, fabs(residuals[j]));
    }
    largest = over_block<Most>(largest);
    __syncthreads();
    WeightSums change = {};
    LOOP(k, SEGMENT) {
        const int i = Comb::channel(k, n);
        if (i < 0 || ruled[i] < 0) continue;
        Real& tooth = residuals.tooth(k, threadIdx.x);
        const Real weight = weight_rule(tooth, now);
        add(change, weight_terms(ruled[i], weight));
        ruled[i] = weight, tooth = adapted(weight, tooth, largest);
    }
    __syncthreads();
    return change;
}

DEVICE Real* own_row(const Job& job, Real* results) {
    return results + result_number(job, lam_of_block(job), turn_of_block(job)) * job.channels;
}

// What every pass needs to know. It is the same for all threads, and spares their registers.
struct Known {
    Scaling units;
    SpectrumSums spectrum;
    Statistics statistics;
};

KERNEL reweight(const Job job) {
    const Index lam = lam_of_block(job), row = turn_of_block(job);
    const int n = job.channels;
    values.read(job.x.row(lam, row), n, 0, 0);
    weights.read(job.weights.row(lam, row), n, 1, -1);
    if (ADAPTS_PENALTY) weights.write(own_row(job, job.baselines), n);
    Segment segment(job, lam, row);
    __syncthreads();

    const Real p = job.varying_p.values ? *job.varying_p.values : Real(job.p);
    const LoopSettings settings = {Real(job.max_iter), Real(job.tol), p, Real(job.k)};
    __shared__ Known known;
    Included included;
    SpectrumSums spectrum;
    const Scaling units = scale_spectrum(included, spectrum);
    if (threadIdx.x == 0) known = {units, spectrum, first_statistics(spectrum, units, settings)};
    const bool guards_pieces = !ADAPTS_PENALTY && needs_guarding(segment);
    __syncthreads();

    Real z[SEGMENT];
    Verdict outcome;
    int pass = 0;
    while (true) {
        solve_segment(segment, [](int j, Channel c) { return c.weight * values[j]; }, z);
        // Meanwhile the spectrum waits in registers. Its row takes the residuals, then the new
        // weights.
        const Row residuals = values, next = values;
        Real y[SEGMENT];
        struct {
            ResidualSums residual;
            Real level;
        } sums = {};
        FOR_EACH(j, SEGMENT) y[j] = values[j], residuals[j] = y[j] - z[j], sums.level += z[j];
        LOOP(j, SEGMENT)
            add(sums.residual, residual_terms(included[j] ? residuals[j] : 0, known.units));
        sums = over_block<Add>(sums);

        const Statistics now = statistics(known.statistics, ++pass, sums.residual);
        WeightSums change = {};
        if (ADAPTS_PENALTY) {
            change = adapt_weights(residuals, included, now, own_row(job, job.baselines), n);
        } else {
            LOOP(j, SEGMENT) {
                const Real e = residuals[j], weight = weight_rule(e, now);
                const bool may_tie = DROPS_POINTS && guards_pieces;
                next[j] = !included[j] ? 0 : may_tie ? unless_tied(e, weights[j], weight) : weight;
            }
            if (guards_pieces) keep_anchors(job, segment, next);
            LOOP(j, SEGMENT) add(change, weight_terms(weights[j], next[j]));
        }
        change = over_block<Add>(change);
        if (guards_pieces) sums.residual = unless_stuck(sums.residual, change);

        outcome = verdict({now.t, sums.level, known.spectrum, sums.residual, change}, settings);
        if (!outcome.goes_on) break;
        FOR_EACH(j, SEGMENT) weights[j] = next[j], values[j] = y[j];
    }

    const Real spoiler = outcome.failed ? not_a_number() : 0;
    FOR_EACH(j, SEGMENT) values[j] = restored(z[j], known.units) + spoiler, weights[j] += spoiler;
    __syncthreads();
    const Index number = result_number(job, lam_of_block(job), turn_of_block(job));
    values.write(job.baselines + number * n, n);
    if (job.last_weights) weights.write(job.last_weights + number * n, n);
    if (threadIdx.x == 0) job.passes[number] = pass, job.converged[number] = outcome.converged;
}
