// Sums of score times spectrum over the spectra that are finite, without a cleaned copy of them.
// A channel with weight 0 counts as 0. Each block writes the sum of its share for one column of
// scores into `baselines`, and `converged` says which spectra are finite. With rank 0 that is all.

KERNEL project(const Job job) {
    const unsigned terms = max(job.rank, Index(1)), term = blockIdx.x % terms;
    const Index first_row = blockIdx.x / terms * job.spectra_per_block;
    const Index end = min(first_row + job.spectra_per_block, job.spectra);
    const int n = job.channels;
    Comb used, sums = {};
    used.read(job.weights.values, n, 1, 0);
    for (Index row = first_row; row < end; ++row) {
        Comb x;
        x.read(job.x.row(0, row), n, 0, 0);
        Real total = 0;
        FOR_EACH(k, SEGMENT) total += x.teeth[k] = used.teeth[k] > 0 ? x.teeth[k] : 0;
        const bool is_good = is_finite(over_block<Add>(total));
        if (term == 0 && threadIdx.x == 0) job.converged[row] = is_good;
        if (!is_good || job.rank == 0) continue;
        const Real score = job.scores.row(0, row)[term];
        FOR_EACH(k, SEGMENT) sums.teeth[k] += score * x.teeth[k];
    }
    if (job.rank > 0) sums.write(job.baselines + Index(blockIdx.x) * n, n);
}
