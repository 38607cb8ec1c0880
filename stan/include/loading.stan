  // Loadings average one, and may be negative: some ages get worse while the others improve.
  vector[n_ages] loading = 1 + loading_basis * loading_raw;
  target += normal_lpdf(loading_raw | 0, loading_sd);
