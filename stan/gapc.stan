// Every model of the age-period-cohort family:
//
//   log rate(x, t) = level(x) + sum_k loading_k(x) period_k(t) + cohort_loading(x) cohort_effect(t - x)
//
// The data say which terms a model has. The log density is normalised in full, so that its integral is the
// marginal likelihood.
functions {
  /* Paths are sampled in standardised coordinates. Along each direction of a basis, the data give a path the
     precision guide[, 1] and the precision times mean guide[, 2], and the prior gives it the precision
     guide[, 3] / scale^2. Dividing out the Gaussian that these imply removes the funnel between a path and its
     scale, in small populations and large ones alike. Whatever the guide, it is only a change of coordinates. */
  vector path_variance(matrix guide, real log_scale) {
    return inv(col(guide, 1) + col(guide, 3) * exp(-2 * log_scale));
  }

  // The innovations of a stationary AR(1) with mean zero.
  vector innovations(vector values, real persistence) {
    int n = rows(values);
    return append_row(sqrt(1 - square(persistence)) * values[1], values[2:n] - persistence * values[1:(n - 1)]);
  }

  /* The log determinant of a small positive definite matrix, given by its columns end to end.
     The built-in function needs Stan's autodiff tape, which stanli gives only to its own threads. */
  real small_log_determinant(vector entries, int n) {
    vector[n * n] rest = entries;
    real total = 0;
    for (k in 1:n) {
      real pivot = rest[(k - 1) * n + k];
      total += log(pivot);
      for (i in (k + 1):n) {
        for (j in (k + 1):n) {
          rest[(j - 1) * n + i] -= rest[(k - 1) * n + i] * rest[(j - 1) * n + k] / pivot;
        }
      }
    }
    return total;
  }

  /* Negative binomial deaths, up to lgamma(deaths + 1). The sum over cells of lgamma(deaths + dispersion)
     is taken by a quadrature rule built for these counts, which is exact to rounding with a few nodes. */
  real negative_binomial_kernel(vector deaths, vector log_mean, real dispersion,
                                vector nodes, vector node_weights) {
    vector[rows(deaths)] log_ratio = log_mean - log(dispersion);
    vector[rows(deaths)] growth = log1p(exp(log_ratio));
    return dot_product(deaths, log_ratio) - dot_product(deaths, growth) - dispersion * sum(growth)
           + dot_product(node_weights, lgamma(nodes + dispersion) - lgamma(dispersion));
  }
}
data {
  // The observed cells. Deaths are real numbers, because published counts are often fractional.
  int<lower=1> n_ages;
  int<lower=3> n_years;
  int<lower=1> n_cells;
  array[n_cells] int<lower=1, upper=n_ages> age;
  array[n_cells] int<lower=1, upper=n_years> year;
  vector<lower=0>[n_cells] deaths;
  vector<lower=0>[n_cells] exposure;

  int<lower=0, upper=1> overdispersed;
  int<lower=0> n_nodes;
  vector[n_nodes] nodes;
  vector[n_nodes] node_weights;

  // Without a level for each age, the levels are the means of the period indexes.
  int<lower=0, upper=1> has_age_level;
  int<lower=1> n_levels;

  // The loadings of the period indexes, and last the cohort effect's. A free one is its shape plus any mix of
  // its directions, which are orthonormal.
  int<lower=1> n_factors;
  array[n_factors + 1] vector[n_ages] shape;
  array[n_factors + 1] int<lower=0, upper=1> is_free;
  int<lower=0> n_directions;
  matrix[n_ages, n_directions] directions;
  matrix[n_ages, is_free[n_factors + 1] * (n_ages - 1)] cohort_directions;

  // Period indexes: a straight line, and a path about it that has no level and no trend.
  int<lower=0, upper=1> steps_persist;
  vector[n_years] centred_year;
  array[n_factors] matrix[n_years, n_years - 2] period_basis;
  array[n_factors] matrix[n_years - 2, n_years] period_dual;  // the left inverse of the basis
  array[n_factors] matrix[n_years - 2, 3] period_guide;

  // Cohort effects. An open age group holds many cohorts, and points to an extra effect of zero.
  int<lower=0> n_cohorts;
  int<lower=0> n_constraints;
  array[n_cells] int<lower=1, upper=n_cohorts + 1> cohort;
  matrix[n_cohorts, n_cohorts - n_constraints] cohort_basis;
  matrix[n_cohorts - n_constraints, 3] cohort_guide;
  matrix[n_constraints * n_constraints, n_cohorts] constraint_lags;

  // All coordinates lie in one point, whose part i ends at ends[i]. If the point is whitened, it is
  // centre + unit .* (root * z), so that the unit metric does the work of a dense one at less cost.
  array[13] int ends;
  int<lower=0> n_white;
  vector[n_white] centre;
  vector[n_white] unit;
  matrix[n_white, n_white] root;
  real log_volume;  // the constant part of the log Jacobian from the point to the paths

  vector[n_levels] level_mean;
  vector<lower=0>[n_levels] level_sd;
  real<lower=0> loading_sd;
  vector[n_factors] drift_mean;
  vector<lower=0>[n_factors] drift_sd;
  vector<lower=0>[n_factors] period_scale_median;
  real<lower=0> correlation_shape;
  real<lower=0> step_persistence_spread;
  real<lower=0> cohort_scale_median;
  real<lower=0, upper=1> persistence;  // the median of the cohort effect's
  real<lower=0> persistence_spread;
  real<lower=0> overdispersion;  // the median sd of the gamma factor
  real<lower=0> scale_spread;
}
transformed data {
  vector[n_cells] log_exposure = log(exposure);
  real log_root_two_pi = 0.5 * log(2 * pi());
  real log_constant = log_volume - sum(lgamma(deaths + 1));
  int n_steps = n_years - 1;
  int n_pairs = (n_factors * (n_factors - 1)) %/% 2;
  vector[n_cohorts] lag;
  array[n_factors + 1] int is_flat;
  for (c in 1:n_cohorts) {
    lag[c] = c - 1;
  }
  for (k in 1:(n_factors + 1)) {
    is_flat[k] = !is_free[k] && min(shape[k]) == 1 && max(shape[k]) == 1;
  }
  for (i in 1:n_white) {
    log_constant += log(unit[i] * root[i, i]);
  }
}
parameters {
  vector[ends[13]] z;
}
transformed parameters {
  // What a model does not have keeps its first value here.
  vector[n_levels] level;
  array[n_factors + 1] vector[n_ages] loadings = shape;
  array[n_factors] vector[n_years] period;
  vector[n_factors] drift;
  vector[n_factors] period_scale;
  vector[n_pairs] period_correlation;
  real period_persistence = 0;
  vector[n_cohorts] cohort_effect;
  real cohort_scale = 0;
  real cohort_persistence = 0;
  real dispersion = 0;
  vector[ends[13] - ends[7]] scales;  // their coordinates, from which a warm start can begin again
  real log_prior = 0;  // with the log Jacobian
  {
    vector[ends[13]] point = z;
    if (n_white > 0) {
      point = centre + unit .* (root * z);
    }
    scales = point[(ends[7] + 1):ends[13]];
    level = point[1:ends[1]];
    log_prior += normal_lpdf(level | level_mean, level_sd);
    vector[n_factors] trend = point[(ends[1] + 1):ends[2]];
    // The drift's distance from the mean step, in standard errors.
    vector[n_factors] drift_raw = point[(ends[2] + 1):ends[3]];
    vector[n_factors] log_period_scale = point[(ends[7] + 1):ends[8]];
    period_scale = exp(log_period_scale);
    log_prior += normal_lpdf(log_period_scale | log(period_scale_median), scale_spread);

    // Loadings may be negative: some ages get worse while the others improve.
    for (k in 1:n_factors) {
      if (is_free[k]) {
        vector[n_directions] raw = segment(point, ends[3] + (sum(is_free[1:k]) - 1) * n_directions + 1, n_directions);
        loadings[k] = shape[k] + directions * raw;
        log_prior += normal_lpdf(raw | 0, loading_sd);
      }
    }
    if (is_free[n_factors + 1]) {
      loadings[n_factors + 1] = shape[n_factors + 1] + cohort_directions * point[(ends[4] + 1):ends[5]];
      log_prior += normal_lpdf(point[(ends[4] + 1):ends[5]] | 0, loading_sd);
    }

    // The indexes' steps about their drift are independent, or an AR(1). Each index's innovations are a
    // regression on the own innovations of those before it, and beta priors on the partial correlations make
    // the LKJ prior on the correlation matrix.
    real drift_error = inv_sqrt(n_steps);
    if (steps_persist) {
      period_persistence = tanh(point[ends[12]]);
      drift_error = inv_sqrt((1 - period_persistence) * ((1 - period_persistence) * n_steps + 2 * period_persistence));
      log_prior += normal_lpdf(point[ends[12]] | 0, step_persistence_spread)
                   + 0.5 * n_factors * log1m(square(period_persistence));
    }
    array[n_factors] vector[n_years] own_path;  // each in units of its own scale
    array[n_factors] vector[n_steps] own_steps;
    array[n_factors, n_factors] real factor = rep_array(0.0, n_factors, n_factors);  // of the correlations
    for (k in 1:n_factors) {
      int first_pair = ((k - 1) * (k - 2)) %/% 2;
      real log_scale = log_period_scale[k];
      vector[n_years] expected_path = rep_vector(0, n_years);
      vector[n_steps] expected_steps = rep_vector(0, n_steps);
      real drift_offset = 0;
      for (j in 1:(k - 1)) {
        real partial = tanh(point[ends[9] + first_pair + j]);
        real beta_shape = correlation_shape + 0.5 * (n_factors - 1 - j);
        real slope = partial * exp(log_scale);
        expected_path += slope * own_path[j];
        expected_steps += slope * own_steps[j];
        drift_offset += slope * drift_raw[j];
        log_scale += 0.5 * log1m(square(partial));
        log_prior += beta_shape * log1m(square(partial)) - lbeta(0.5, beta_shape);
        factor[k, j] = slope / period_scale[k];
        real correlation = 0;
        for (i in 1:j) {
          correlation += factor[k, i] * factor[j, i];
        }
        period_correlation[first_pair + j] = correlation;
      }
      factor[k, k] = exp(log_scale) / period_scale[k];

      vector[n_years - 2] variance = path_variance(period_guide[k], log_scale);
      vector[n_years - 2] shift = col(period_guide[k], 2);
      if (k > 1) {
        shift += col(period_guide[k], 3) * exp(-2 * log_scale) .* (period_dual[k] * expected_path);
      }
      vector[n_years - 2] raw = segment(point, ends[5] + (k - 1) * (n_years - 2) + 1, n_years - 2);
      vector[n_years] path = period_basis[k] * (variance .* shift + sqrt(variance) .* raw);
      vector[n_years] index = trend[k] * centred_year + path;
      period[k] = has_age_level ? index : level[k] + index;

      drift_offset += exp(log_scale) * drift_raw[k];
      drift[k] = (index[n_years] - index[1]) / n_steps + drift_offset * drift_error;
      log_prior += 0.5 * sum(log(variance)) + log_scale + log(drift_error);

      vector[n_steps] steps = index[2:n_years] - index[1:n_steps] - drift[k];
      if (steps_persist) {
        steps = innovations(steps, period_persistence);
      }
      own_path[k] = (path - expected_path) * exp(-log_scale);
      own_steps[k] = (steps - expected_steps) * exp(-log_scale);
      log_prior += -0.5 * dot_self(own_steps[k]) - n_steps * (log_scale + log_root_two_pi);
    }
    log_prior += normal_lpdf(drift | drift_mean, drift_sd);

    // A stationary AR(1) in the year of birth, conditioned on having nothing that the other terms already hold.
    // No cohort is pinned. Conditioning divides by the density of the constraints at zero.
    if (n_cohorts > 0) {
      real log_scale = point[ends[9]];
      vector[n_cohorts - n_constraints] variance = path_variance(cohort_guide, log_scale);
      cohort_effect = cohort_basis * (variance .* col(cohort_guide, 2) + sqrt(variance) .* point[(ends[6] + 1):ends[7]]);
      cohort_scale = exp(log_scale);
      cohort_persistence = inv_logit(point[ends[11]]);
      log_prior += 0.5 * sum(log(variance))
                   - 0.5 * dot_self(innovations(cohort_effect, cohort_persistence)) * exp(-2 * log_scale)
                   - (n_cohorts - n_constraints) * (log_scale + log_root_two_pi)
                   + 0.5 * (1 - n_constraints) * log1m(square(cohort_persistence))
                   + normal_lpdf(log_scale | log(cohort_scale_median), scale_spread)
                   + normal_lpdf(point[ends[11]] | logit(persistence), persistence_spread);
      if (n_constraints > 0) {
        log_prior += 0.5 * small_log_determinant(constraint_lags * exp(lag * log(cohort_persistence)), n_constraints);
      }
    }

    // The coordinate is the log of the sd of each cell's gamma factor.
    if (overdispersed) {
      dispersion = exp(-2 * point[ends[13]]);
      log_prior += normal_lpdf(point[ends[13]] | log(overdispersion), scale_spread);
    }
  }
}
model {
  vector[n_cells] log_mean = log_exposure;
  if (has_age_level) {
    log_mean += level[age];
  }
  for (k in 1:n_factors) {
    log_mean += is_flat[k] ? period[k][year] : loadings[k][age] .* period[k][year];
  }
  if (n_cohorts > 0) {
    vector[n_cells] effect = append_row(cohort_effect, 0)[cohort];
    log_mean += is_flat[n_factors + 1] ? effect : loadings[n_factors + 1][age] .* effect;
  }

  target += log_prior + log_constant;
  if (overdispersed) {
    target += negative_binomial_kernel(deaths, log_mean, dispersion, nodes, node_weights);
  } else {
    target += dot_product(deaths, log_mean) - sum(exp(log_mean));
  }
}
