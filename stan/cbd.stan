// Cairns, Blake and Dowd (2006), for the log rate. level holds the two indexes' means.
#include include/setup.stan
parameters {
  #include include/common_parameters.stan
}
model {
  #include include/period.stan
  target += normal_lpdf(level | level_mean, level_sd);

  vector[n_cells] predictor
      = (level[1] + period[1])[year] + age_term[2] .* (level[2] + period[2])[year];
  #include include/deaths.stan
}
