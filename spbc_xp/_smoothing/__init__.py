"""The penalised solve: the one seam where a kernel may take over."""
