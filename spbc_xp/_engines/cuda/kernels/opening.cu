// The morphological opening, averaged with the mean of its dilation and its erosion.

KERNEL opening(const PieceJob job) {
    fit_each_spectrum(job, [](const Piece& piece) {
        const Windows windows(piece);
        const int half_window = windows.half_window();
        Real *eroded = piece.scratch(FIRST), *opened = piece.scratch(SECOND);
        Real* dilated = piece.scratch(THIRD);
        windows.extremes<Least>(windows.y, eroded, half_window);
        windows.extremes<Most>(eroded, opened, half_window);
        windows.extremes<Most>(opened, dilated, half_window);
        FOR_OWN(i, piece.n) {
            const int k = windows.nearest(i);
            piece.put(i, averaged_opening(eroded[k], opened[k], dilated[k]));
        }
        return Status{1, true};
    });
}
