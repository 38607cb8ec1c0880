// Lee and Carter (1992).
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  vector[n_ages - 1] loading_raw;
}
transformed parameters {
  #include include/period.stan
  vector[n_ages] loading = 1 + loading_basis * loading_raw;
}
model {
  vector[n_cells] predictor = level[age] + loading[age] .* period[1][year];
  #include include/common_model.stan
  #include include/loading_model.stan
}
