// Renshaw and Haberman (2006), with the same cohort effect at every age.
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  #include include/cohort_parameters.stan
  vector[n_ages - 1] loading_raw;
}
transformed parameters {
  #include include/period.stan
  #include include/cohort.stan
  vector[n_ages] loading = 1 + loading_basis * loading_raw;
}
model {
  vector[n_cells] predictor = level[age] + loading[age] .* period[1][year] + cohort_effect[cohort];
  #include include/common_model.stan
  #include include/cohort_model.stan
  #include include/loading_model.stan
}
