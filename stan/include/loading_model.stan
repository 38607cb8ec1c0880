  // Loadings average one, and may be negative: some ages get worse while the others improve.
  target += normal_lpdf(loading_raw | 0, loading_sd);
