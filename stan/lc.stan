// Lee and Carter (1992).
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  vector[n_ages - 1] loading_raw;
}
model {
  #include include/period.stan
  #include include/loading.stan
  target += normal_lpdf(level | level_mean, level_sd);

  vector[n_cells] predictor = level[age] + loading[age] .* period[1][year];
  #include include/deaths.stan
}
