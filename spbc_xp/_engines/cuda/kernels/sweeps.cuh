// The solve, in parallel along a spectrum. A step is linear, so a sweep of unit vectors gives a
// segment's transfer, and a scan of the transfers gives its true start. That is done for the
// matrix, for the side, and for the way back.

constexpr Row values = {VALUES}, weights = {WEIGHTS};

// A thread's part of one spectrum's system. Its weights are in their row.
struct Segment {
    Extra<FLEXIBILITY, IS_UNEVEN, 1> flexibility;
    Extra<STEPS, IS_UNEVEN, 1> steps;
    Extra<KINKS, HAS_KINKS, 0> kinks;
    Surroundings around;
    Real inverse_lam, largest, per_weight, inverse_share;

    // A barrier must follow.
    DEVICE Segment(const Job& job, Index lam, Index row)
        : flexibility{job.flexibility.row(lam, row), int(job.channels)},
          steps{job.steps.row(lam, row), int(job.channels)},
          kinks{job.kinks.row(lam, row), int(job.channels)},
          around(job.surroundings[HAS_BREAKS ? threadIdx.x : 0]),
          inverse_lam(1 / *job.lam.row(lam, row)) {
        flexibility.stage(), steps.stage(), kinks.stage();
    }

    // In one piece, for a kernel that fills the rows by itself.
    DEVICE Segment() : flexibility{}, steps{}, kinks{}, around{} {}

    // Transfers stay in range only if the system is scaled. The largest weight becomes 1, unless
    // lam is smaller than it. Then the weights and the flexibility share that ratio.
    DEVICE void scale_system() {
        Real own = 0;
        LOOP(j, SEGMENT) own = fmax(own, weights[j]);
        own = over_block<Most>(own);
        largest = own > 0 ? own : 1;
        const Real share = sqrt(fmax(scaled_flexibility(inverse_lam, largest), Real(1)));
        per_weight = share / largest, inverse_share = 1 / share;
    }

    DEVICE Channel channel(int j) const {
        const Real scaled = scaled_flexibility(flexibility[j] * inverse_lam, largest);
        return {weights[j] * per_weight, scaled * inverse_share, steps[j]};
    }
    DEVICE bool starts_piece(int j) const { return HAS_BREAKS && (afresh(around.breaks) >> j & 1); }
    DEVICE int behind() const { return HAS_BREAKS ? around.behind : place_in_scan<FORWARD>(); }
    DEVICE int ahead() const { return HAS_BREAKS ? around.ahead : place_in_scan<BACKWARD>(); }
};

DEVICE Matrix no_cost() { return {1, 0, 0, 0, 0}; }

// The matrix at the start of the segment. Every segment starts and ends with w = 1, so that sides
// can pass between threads.
DEVICE Matrix first_matrix(const Segment& segment) {
    Transfer<Matrix> units = in_range(identity<Matrix>());
    LOOP(j, SEGMENT) {
        const Channel channel = segment.channel(j);
        if (segment.starts_piece(j)) units = {{resized(no_cost(), ROOMY)}};
        FOR_EACH(k, ENTRIES<Matrix>) units.columns[k] = advance_matrix(units.columns[k], channel);
        if (fabs(size(units)) > SIZE_LIMIT * ROOMY) units = in_range(units);
    }
    const Matrix end = resized(units.columns[0], ROOMY);
    const Matrix start = true_start<FORWARD>(end, no_cost(), segment.behind(), in_range(units));
    return rescaled_matrix(start, 1 / start.w);
}

// What the side and the way back need of the matrix at one channel. The rescaling comes ahead of
// the step, and makes w come out as 1.
struct Factor {
    Real rescaling;
    Matrix before, after;
    Gains gains;
};

DEVICE Factor take_weight(Matrix& matrix, Channel channel) {
    const Real rescaling = 1 / advance_matrix(matrix, channel).w;
    const Matrix before = rescaled_matrix(matrix, rescaling);
    matrix = advance_matrix(before, channel);
    matrix.w = 1;
    return {rescaling, before, matrix, gains(before, matrix, channel)};
}

// Returns the offset for the way back.
DEVICE Real take_rhs(Side& side, Channel channel, const Factor& factor, Real rhs, Real kink) {
    side = rescaled_side(side, factor.rescaling);
    if (HAS_KINKS) side = kinked(side, factor.before, kink);
    const Real kept = offset(side, factor.gains.per_side);
    side = advance_side(side, channel, factor.after, rhs);
    return kept;
}

DEVICE void rescale(Transfer<Side>& units, Real factor) {
    FOR_EACH(k, ENTRIES<Side>) units.columns[k] = rescaled_side(units.columns[k], factor);
}

DEVICE void advance_units(Transfer<Side>& units, Channel channel, Matrix after) {
    FOR_EACH(k, ENTRIES<Side>)
        units.columns[k] = advance_unit(units.columns[k], channel, after);
}

DEVICE Point end_of_piece(Side side, Matrix matrix) {
    return last_point(side, determinant(matrix) != 0 ? determinant(matrix) : not_a_number());
}

// Where the way back starts if no later thread has a say.
DEVICE Point own_last_point(Side side, Matrix matrix) {
    return threadIdx.x == THREADS - 1 ? end_of_piece(side, matrix) : Point{};
}

// Returns the bend, before the kink is taken from it.
DEVICE Real step_back(Point& point, Gains gains, Real offset, Real step, Real kink) {
    const Real bend = bend_back(point, gains, offset);
    point = retreat(point, step, HAS_KINKS ? bend - kink : bend);
    return bend;
}

DEVICE void step_units_back(Transfer<Point>& units, Gains gains, Real step) {
    FOR_EACH(k, ENTRIES<Point>) step_back(units.columns[k], gains, 0, step, 0);
}

template <typename RightHandSide>
DEVICE Side first_side(const Segment& segment, Matrix matrix, RightHandSide rhs) {
    Transfer<Side> units = identity<Side>();
    Side side = {};
    LOOP(j, SEGMENT) {
        const Channel channel = segment.channel(j);
        if (segment.starts_piece(j)) matrix = no_cost(), side = {};
        if (HAS_KINKS) side = kinked(side, matrix, segment.kinks[j]);
        matrix = advance_matrix(matrix, channel);
        side = advance_side(side, channel, matrix, rhs(j, channel));
        advance_units(units, channel, matrix);
        if (fabs(matrix.w) > SIZE_LIMIT || j == SEGMENT - 1) {
            const Real factor = 1 / matrix.w;
            matrix = rescaled_matrix(matrix, factor), side = rescaled_side(side, factor);
            rescale(units, factor);
        }
    }
    return true_start<FORWARD>(side, Side{}, segment.behind(), units);
}

// The gains of a segment, between the way there and the way back.
struct KeptGains {
    Real levels[SEGMENT], slopes[SEGMENT];
    DEVICE void put(int j, Gains gains) {
        if (j < SHARED_GAINS)
            after_rows(j) = gains.level;
        else
            levels[j] = gains.level;
        slopes[j] = gains.slope;
    }
    DEVICE Gains operator[](int j) const {
        return {j < SHARED_GAINS ? after_rows(j) : levels[j], slopes[j]};
    }
};

// Leaves the baseline in `z`, which holds the offsets until then, and may be what `rhs` reads.
// With kinks, the moments take the place of the weights.
template <typename RightHandSide, typename Values>
DEVICE void solve_segment(Segment& segment, RightHandSide rhs, Values& z) {
    segment.scale_system();
    Matrix matrix = first_matrix(segment);
    Side side = first_side(segment, matrix, rhs);

    // The first channel of a piece has no bend. In its place goes the end of the piece before.
    KeptGains kept;
    FOR_EACH(j, SEGMENT) {
        const Channel channel = segment.channel(j);
        const bool starts_piece = segment.starts_piece(j);
        Point end = {};
        if (starts_piece) end = end_of_piece(side, matrix), matrix = no_cost(), side = {};
        const Factor factor = take_weight(matrix, channel);
        const Real offset = take_rhs(side, channel, factor, rhs(j, channel), segment.kinks[j]);
        z[j] = starts_piece ? end.level : offset;
        kept.put(j, {starts_piece ? end.slope : factor.gains.level, factor.gains.slope});
    }

    const Point last = own_last_point(side, matrix);
    Point point = last;
    Transfer<Point> units = identity<Point>();
    FOR_EACH_BACKWARD(j, SEGMENT) {
        const Gains gains = kept[j];
        const Real offset = z[j], step = segment.steps[j];
        step_back(point, gains, offset, step, segment.kinks[j]);
        step_units_back(units, gains, step);
        if (segment.starts_piece(j)) point = {offset, gains.level};
    }

    point = true_start<BACKWARD>(point, last, segment.ahead(), units);
    FOR_EACH_BACKWARD(j, SEGMENT) {
        const Gains gains = kept[j];
        const Real offset = z[j], level = point.level;
        Real bend = step_back(point, gains, offset, segment.steps[j], segment.kinks[j]);
        if (segment.starts_piece(j)) point = {offset, gains.level}, bend = 0 * level;
        if (HAS_KINKS)
            weights[j] = moment(bend, segment.channel(j).flexibility) / segment.per_weight;
        z[j] = level;
    }
}

// The right-hand side of the scaled system. A spectrum's value at weight 0 need not be finite.
DEVICE Real scaled_rhs(const Job& job, const Segment& segment, Channel channel, Real value) {
    if (!job.are_spectra) return value * segment.per_weight;
    return channel.weight != 0 ? channel.weight * value : 0;
}

// Blocks that run side by side share a spectrum, so a sweep of lam reads it from the cache.
DEVICE Index lam_of_block(const Job& job) { return blockIdx.x % unsigned(job.lams); }
DEVICE Index turn_of_block(const Job& job) { return blockIdx.x / unsigned(job.lams); }
DEVICE Index result_number(const Job& job, Index lam, Index row) { return lam * job.spectra + row; }
