// Plat (2009).
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
  #include include/cohort_parameters.stan
}
model {
  #include include/period.stan
  #include include/cohort.stan
  target += normal_lpdf(level | level_mean, level_sd);

  vector[n_cells] predictor
      = level[age] + period[1][year] + age_term[2] .* period[2][year] + age_term[3] .* period[3][year]
        + cohort_effect[cohort];
  #include include/deaths.stan
}
