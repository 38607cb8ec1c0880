// Renshaw and Haberman (2006), with the same cohort effect at every age.
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  #include include/cohort_parameters.stan
  vector[n_ages - 1] loading_raw;
}
model {
  #include include/period.stan
  #include include/cohort.stan
  #include include/loading.stan
  target += normal_lpdf(level | level_mean, level_sd);

  vector[n_cells] predictor = level[age] + loading[age] .* period[1][year] + cohort_effect[cohort];
  #include include/deaths.stan
}
