// One solve of spectra that share their matrix, in one piece and without kinks. A block works out
// once all that they have no say in, and then takes spectrum after spectrum.

// What a Doubling gave at each level.
template <typename State> struct Remembered {
    static constexpr int COUNT = ENTRIES<State>, VALUES_KEPT = (LEVELS + 1) * COUNT * COUNT;
    int first;

    DEVICE volatile Real& at(int level, int k, int i) const {
        return after_rows(first + (level * COUNT + k) * COUNT + i);
    }
    template <Direction DIRECTION> DEVICE void fill(Doubling<DIRECTION, State> doubling) const {
#pragma unroll 1
        for (int level = 0; level <= LEVELS; ++level) {
            Transfer<State> transfer = doubling(level);
            FOR_EACH(k, COUNT)
                FOR_EACH(i, COUNT) at(level, k, i) = entry(transfer.columns[k], i);
        }
    }
    DEVICE Transfer<State> operator()(int level) const {
        Transfer<State> transfer = {};
        FOR_EACH(k, COUNT)
            FOR_EACH(i, COUNT) entry(transfer.columns[k], i) = at(level, k, i);
        return transfer;
    }
};

KERNEL solve_shared(const Job job) {
    const Index lam = lam_of_block(job), first_row = turn_of_block(job) * job.spectra_per_block;
    const int n = job.channels, count = min(job.spectra_per_block, job.spectra - first_row);
    weights.read(job.weights.row(lam, 0), n, 1, 0);
    Segment segment(job, lam, 0);
    __syncthreads();

    segment.scale_system();
    Matrix matrix = first_matrix(segment);
    Factor factors[SEGMENT];
    Transfer<Side> sides = identity<Side>();
    FOR_EACH(j, SEGMENT) {
        const Channel channel = segment.channel(j);
        factors[j] = take_weight(matrix, channel);
        rescale(sides, factors[j].rescaling);
        advance_units(sides, channel, factors[j].after);
    }
    const Remembered<Side> side_transfers = {0};
    side_transfers.fill<FORWARD>({sides, segment.behind()});
    Transfer<Point> points = identity<Point>();
    FOR_EACH_BACKWARD(j, SEGMENT) {
        step_units_back(points, factors[j].gains, segment.steps[j]);
    }
    const Remembered<Point> point_transfers = {side_transfers.first + side_transfers.VALUES_KEPT};
    point_transfers.fill<BACKWARD>({points, segment.ahead()});

    // If there are registers for it, the next spectrum is on its way while one is solved.
    constexpr bool reads_ahead = sizeof(Real) == 4;
    Comb x;
    if (reads_ahead) x.read(job.x.row(lam, first_row), n, 0, 0);
    for (int done = 0; done < count; ++done) {
        const Index row = first_row + done;
        if (!reads_ahead) x.read(job.x.row(lam, row), n, 0, 0);
        x.subtract_low_rank(job, row);
        values.put(x);
        if (reads_ahead && done + 1 < count) x.read(job.x.row(lam, row + 1), n, 0, 0);
        __syncthreads();

        Real kept[SEGMENT];  // the right-hand sides, and then the offsets
        Side side = {};
        FOR_EACH(j, SEGMENT) {
            const Channel channel = segment.channel(j);
            kept[j] = scaled_rhs(job, segment, channel, values[j]);
            take_rhs(side, channel, factors[j], kept[j], 0);
        }
        side = true_start<FORWARD>(side, Side{}, segment.behind(), side_transfers);
        FOR_EACH(j, SEGMENT) kept[j] = take_rhs(side, segment.channel(j), factors[j], kept[j], 0);

        const Point last = own_last_point(side, matrix);
        Point point = last;
        FOR_EACH_BACKWARD(j, SEGMENT) {
            step_back(point, factors[j].gains, kept[j], segment.steps[j], 0);
        }
        point = true_start<BACKWARD>(point, last, segment.ahead(), point_transfers);
        FOR_EACH_BACKWARD(j, SEGMENT) {
            values[j] = point.level;
            step_back(point, factors[j].gains, kept[j], segment.steps[j], 0);
        }
        __syncthreads();
        values.write(job.baselines + result_number(job, lam, row) * n, n);
    }
}
