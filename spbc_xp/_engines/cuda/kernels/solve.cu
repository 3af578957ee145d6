// One solve, in which each spectrum may have a matrix of its own.

KERNEL solve(const Job job) {
    const Index lam = lam_of_block(job), row = turn_of_block(job);
    const int n = job.channels;
    Comb x;
    x.read(job.x.row(lam, row), n, 0, 0);
    x.subtract_low_rank(job, row);
    values.put(x);
    weights.read(job.weights.row(lam, row), n, 1, 0);
    Segment segment(job, lam, row);
    __syncthreads();

    const Row z = values;
    solve_segment(segment, [&](int j, Channel c) { return scaled_rhs(job, segment, c, z[j]); }, z);
    __syncthreads();
    z.write(job.baselines + result_number(job, lam, row) * n, n);
    if (HAS_KINKS) weights.write(job.moments + result_number(job, lam, row) * n, n);
}
