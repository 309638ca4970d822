// Expectation propagation, and the quadrature that gives it each site's moments.
#include "smallarea/approx/area.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

constexpr double kNoMass = -1e300;
// Keeps products of masses away from subnormal numbers, which are slow.
constexpr double kNegligible = -100;

struct Node {
  Index component;
  double position;
  double log_weight;
};

std::vector<Node> mixture_nodes(const SiteMixture& mixture) {
  std::vector<Node> nodes;
  for (const auto& [component, points] :
       {std::pair{SiteMixture::kFitted, 9}, {SiteMixture::kPrior, 5}, {SiteMixture::kOwnData, 3}}) {
    const auto [positions, weights] = gauss_hermite(points);
    for (Index k = 0; k < points; ++k) {
      nodes.push_back({component, positions[k], std::log(mixture.share(component) * weights[k])});
    }
  }
  return nodes;
}

// Gauss-Hermite nodes of every component of the mixture, weighted as importance samples are.
class TileQuadrature {
 public:
  TileQuadrature(const Likelihood& likelihood, const PseudoFits& fits)
      : likelihood_(likelihood),
        mixture_(fits, kTileRows, kTuning.propagation.fitted_node_share),
        nodes_(mixture_nodes(mixture_)),
        predictor_(kTileRows, nodes_.size()),
        log_likelihood_(kTileRows, nodes_.size()),
        probability_(kTileRows, nodes_.size()) {}

  void load(Span tile, const Normals& prior) {
    count_ = tile.count;
    const Vector prior_sd = prior.variance.segment(tile.first, count_).cwiseSqrt();
    mixture_.load(tile, prior.mean.data() + tile.first, prior_sd.data());
    weigh_nodes(tile);
    normalise();
  }

  // Adds the expectation of `term(site, predictor, log of the likelihood over its prior mean)`.
  template <class Term>
  void add_expectation(double* out, Term term) const {
    for (Index k = 0; k < predictor_.cols(); ++k) {
      vector_for(count_, [=, predictor = predictor_.col(k).data(),
                          probability = probability_.col(k).data(),
                          log_likelihood = log_likelihood_.col(k).data(),
                          log_evidence = log_evidence_.data()](Index i) {
        out[i] += probability[i] * term(i, predictor[i], log_likelihood[i] - log_evidence[i]);
      });
    }
  }

  [[nodiscard]] const SiteMixture& mixture() const { return mixture_; }

 private:
  // Leaves each node's log mass in `probability_`, and the largest in `log_evidence_`.
  void weigh_nodes(Span tile) {
    double* top = log_evidence_.setConstant(kNoMass).data();
    for (Index k = 0; k < predictor_.cols(); ++k) {
      const Node node = nodes_[k];
      double* predictor = predictor_.col(k).data();
      double* log_likelihood = log_likelihood_.col(k).data();
      double* log_mass = probability_.col(k).data();
      vector_for(count_,
                 [=, mean = mixture_.mean(node.component), sd = mixture_.sd(node.component)](
                     Index i) { predictor[i] = mean[i] + sd[i] * node.position; });
      likelihood_.evaluate(tile, predictor, log_likelihood, scratch_.data());
      mixture_.log_weight(predictor, log_mass);
      vector_for(count_, [=](Index i) {
        log_likelihood[i] = log_likelihood[i] > kNoMass ? log_likelihood[i] : kNoMass;
        log_mass[i] += log_likelihood[i] + node.log_weight;
        top[i] = lane::at_least(top[i], log_mass[i]);
      });
    }
  }

  void normalise() {
    double* total = scratch_.setZero().data();
    double* top = log_evidence_.data();
    for (Index k = 0; k < predictor_.cols(); ++k) {
      vector_for(count_, [=, mass = probability_.col(k).data()](Index i) {
        mass[i] = lane::exp(lane::at_least(mass[i] - top[i], kNegligible));
        total[i] += mass[i];
      });
    }
    vector_for(count_, [=](Index i) {
      top[i] += lane::log(total[i]);
      total[i] = 1 / total[i];
    });
    probability_.topRows(count_).array().colwise() *= scratch_.head(count_).array();
  }

  const Likelihood& likelihood_;
  SiteMixture mixture_;
  std::vector<Node> nodes_;
  Index count_ = 0;
  Matrix predictor_;
  Matrix log_likelihood_;
  Matrix probability_;
  Vector log_evidence_{kTileRows};
  Vector scratch_{kTileRows};
};

// Returns the variance of each a_i' x: exactly when x is short, and otherwise from fixed probes.
Vector shared_variances(const GaussianModel& gaussian, const AreaFactor& factor,
                        const Vector& mean) {
  // An effect in place of the area effect has leverages near one, which noisy probes would ruin.
  if (!gaussian.model().area_effect) return factor.shared_variances();
  const Index size = gaussian.shared_count();
  Random random(0, 0);
  Vector variance = Vector::Zero(gaussian.areas());
  Vector z(size);
  Vector x;
  for (Index probe = 0; probe < std::min(size, kTuning.propagation.most_probes); ++probe) {
    if (size <= kTuning.propagation.most_probes) {
      z = Vector::Unit(size, probe);
    } else {
      random.fill_normal(z);
      z = z.cwiseSign() / std::sqrt(kTuning.propagation.most_probes);
    }
    factor.unwhiten(z.data(), x);
    variance += gaussian.design().times(x - mean).cwiseAbs2();
  }
  return variance;
}

// Returns each predictor's distribution given every pseudo-observation but its own.
Normals cavities(const GaussianModel& gaussian, const AreaFactor& factor, const Vector& shared,
                 bool with_area_effect = true) {
  const auto& [value, precision] = factor.pseudo();
  Normals cavity{gaussian.design().times(shared), shared_variances(gaussian, factor, shared)};
  for (Index i = 0; i < gaussian.areas(); ++i) {
    const double site_variance = lane::square(factor.area_sd() * factor.scales().of(i));
    const double weight = precision[i] / (1 + site_variance * precision[i]);
    const double leverage = std::min(weight * cavity.variance[i], 0.99);
    cavity.mean[i] -= leverage / (1 - leverage) * (value[i] - cavity.mean[i]);
    cavity.variance[i] =
        cavity.variance[i] / (1 - leverage) + (with_area_effect ? site_variance : 0);
  }
  return cavity;
}

struct RoundResult {
  double change;            // the largest move of a site's mean, in standard deviations
  double missing_evidence;  // the d log p / d s^2 that the floor on precision loses
};

RoundResult match_moments(const Normals& cavity, const Normals& posterior, const RowScales& scales,
                          double damping, PseudoData& pseudo, double least_move = 0) {
  const auto sites = static_cast<double>(cavity.mean.size());
  RoundResult result{0, 0};
  for (Index i = 0; i < cavity.mean.size(); ++i) {
    const double prior_precision = 1 / cavity.variance[i];
    const double old_precision = pseudo.precision[i];
    const double old_variance = 1 / (prior_precision + old_precision);
    const double old_linear = old_precision * (pseudo.value[i] - cavity.mean[i]);
    const double offset = posterior.mean[i] - cavity.mean[i];
    const double move = offset - old_variance * old_linear;
    if (std::abs(move) < least_move * std::sqrt(old_variance)) continue;
    // A site that moved far has outrun its nodes: keep it wide enough to go on.
    const double variance = std::max({posterior.variance[i], old_variance / 25, move * move / 9});
    // The floor keeps the pseudo-observation, slope / precision away, within reach.
    const double slope = offset * prior_precision;
    const double floor =
        std::clamp(slope * slope / 20, prior_precision / (100 * sites), prior_precision / 10);
    const double precision = std::max(1 / variance - prior_precision, floor);
    const double linear = offset * (prior_precision + precision);
    if (!std::isfinite(precision + linear)) continue;

    pseudo.precision[i] = std::lerp(old_precision, precision, damping);
    pseudo.value[i] = cavity.mean[i] + std::lerp(old_linear, linear, damping) / pseudo.precision[i];
    result.change = std::max(result.change, std::abs(move) / std::sqrt(old_variance));
    const double lost_variance = posterior.variance[i] - 1 / (prior_precision + precision);
    result.missing_evidence +=
        std::max(lost_variance, 0.0) * lane::square(prior_precision * scales.of(i)) / 2;
  }
  return result;
}

// A gross outlier outruns its nodes, and its half-made fit would throw the sd back and forth.
void settle_far_sites(const RowScales& scales, Propagation& fit) {
  for (int step = 0; step < kTuning.propagation.most_settling_steps; ++step) {
    if (match_moments(fit.cavity, fit.posterior, scales, 1, fit.fits.fitted,
                      kTuning.propagation.far_move)
            .change == 0)
      return;
    fit.posterior = site_moments(*fit.likelihood, fit.fits, fit.cavity);
  }
}

bool is_last_round(int round, double distance) {
  return (round > 0 && distance < 0.1) || round + 1 == kTuning.propagation.most_rounds;
}

// Brings `to` within a creep of `from`, and says whether it had to.
bool shorten_step(const Vector& from, Vector& to) {
  const double stride = (to - from).cwiseAbs().maxCoeff() / kTuning.propagation.longest_creep;
  if (stride > 1) to = from + (to - from) / stride;
  return stride > 1;
}

// Gives the Gaussian model the present fit, and finds the mode of h. Returns how many sds it moved.
double locate_mode(GaussianModel& gaussian, AreaFactor& factor, Propagation& fit,
                   const Control& control, bool scan, bool creep) {
  const LatentModel& model = gaussian.model();
  const Index coordinate = model.area_coordinate();
  const Vector last = factor.hyperparameters();
  gaussian.set_pseudo_data(fit.fits.fitted, fit.shared);
  gaussian.set_shared_cavity(fit.shared_cavity);
  if (model.given) {
    fit.hyperparameters = *model.given;
    if (!std::isfinite(factor.update(fit.hyperparameters))) throw NumericalFailure();
    fit.shared = factor.mean();
    return 0.0;
  }
  const LogDensity marginal = [&](const Vector& h) {
    control.stop_if_cancelled();
    return factor.update(h) + fit.tilt(h);
  };
  if (scan) fit.hyperparameters = scan_for_mode(marginal, model.hyperparameter_count());
  HyperMode mode = climb_to_mode(marginal, fit.hyperparameters);
  // A fit made for a large area sd serves a small one too, but not the reverse.
  Vector above = mode.centre;
  above[coordinate] += std::min(mode.axes.row(coordinate).norm(), 0.5);
  const bool fell_short = creep && shorten_step(last, above);
  if (!std::isfinite(factor.update(above))) throw NumericalFailure();
  fit.likelihood = factor.likelihood();
  factor.refresh(fit.fits);
  const double distance =
      mode.axes.triangularView<Eigen::Lower>().solve(mode.centre - fit.hyperparameters).norm();
  fit.hyperparameters = std::move(mode.centre);
  fit.shared = factor.mean();
  return fell_short ? kInfinity : distance;
}

}  // namespace

SiteMixture::SiteMixture(const PseudoFits& fits, Index longest_tile, double fitted_share)
    : fits_(fits),
      fitted_share_(fitted_share),
      mean_(longest_tile, 3),
      sd_(longest_tile, 3),
      inverse_sd_(longest_tile, 3) {}

void SiteMixture::load(Span tile, const double* prior_mean, const double* prior_sd) {
  count_ = tile.count;
  std::copy_n(prior_mean, count_, mean_.col(kPrior).data());
  std::copy_n(prior_sd, count_, sd_.col(kPrior).data());
  double* prior_inverse = inverse_sd_.col(kPrior).data();
  vector_for(count_, [=](Index i) { prior_inverse[i] = 1 / prior_sd[i]; });
  for (const Index component : {kFitted, kOwnData}) {
    const PseudoData& pseudo = component == kFitted ? fits_.fitted : fits_.own_data;
    const double* value = pseudo.value.data() + tile.first;
    const double* precision = pseudo.precision.data() + tile.first;
    double* mean = mean_.col(component).data();
    double* sd = sd_.col(component).data();
    double* inverse = inverse_sd_.col(component).data();
    vector_for(count_, [=](Index i) {
      const double odds = prior_sd[i] * prior_sd[i] * precision[i];
      const double root_k = lane::inverse_sqrt(1 + odds);
      mean[i] = root_k * root_k * (prior_mean[i] + odds * value[i]);
      sd[i] = root_k * prior_sd[i];
      inverse[i] = root_k * (1 + odds) * prior_inverse[i];
    });
  }
}

void SiteMixture::place(const double* uniform, const double* normal, double* predictor) const {
  const Index stride = mean_.rows();
  vector_for(count_, [=, side = share(kPrior), mean = mean_.data(), sd = sd_.data()](Index i) {
    const auto draw = [=](Index k) {
      return mean[k * stride + i] + sd[k * stride + i] * normal[i];
    };
    const double prior = draw(kPrior);
    const double fitted = draw(kFitted);
    const double own_data = draw(kOwnData);
    const double other = uniform[i] < side ? prior : own_data;
    predictor[i] = uniform[i] < 2 * side ? other : fitted;
  });
}

void SiteMixture::log_weight(const double* predictor, double* out) const {
  const Index stride = mean_.rows();
  vector_for(count_, [=, side = share(kPrior), main = share(kFitted), mean = mean_.data(),
                      inverse_sd = inverse_sd_.data(), prior_sd = sd(kPrior)](Index i) {
    const auto inverse = [=](Index k) { return inverse_sd[k * stride + i]; };
    const auto exponent = [=](Index k) {
      return -lane::square((predictor[i] - mean[k * stride + i]) * inverse(k)) / 2;
    };
    const double prior = exponent(kPrior);
    const double fitted = exponent(kFitted);
    const double own_data = exponent(kOwnData);
    const double top = lane::at_least(prior, lane::at_least(fitted, own_data));
    const double density = side * inverse(kPrior) * lane::exp(prior - top) +
                           main * inverse(kFitted) * lane::exp(fitted - top) +
                           side * inverse(kOwnData) * lane::exp(own_data - top);
    out[i] = prior - top - lane::log(density * prior_sd[i]);
  });
}

Normals site_moments(const Likelihood& likelihood, const PseudoFits& fits, const Normals& prior) {
  Normals posterior{Vector::Zero(likelihood.observations()),
                    Vector::Zero(likelihood.observations())};
  TileQuadrature quadrature(likelihood, fits);
  for (const Span tile : tiles_of(likelihood.observations())) {
    quadrature.load(tile, prior);
    double* mean = posterior.mean.data() + tile.first;
    quadrature.add_expectation(mean, [](Index, double predictor, double) { return predictor; });
    quadrature.add_expectation(
        posterior.variance.data() + tile.first,
        [=](Index i, double predictor, double) { return lane::square(predictor - mean[i]); });
  }
  return posterior;
}

Vector site_misfits(const Likelihood& likelihood, const PseudoFits& fits, const Normals& prior) {
  Vector misfit = Vector::Constant(likelihood.observations(), -1);
  TileQuadrature quadrature(likelihood, fits);
  for (const Span tile : tiles_of(likelihood.observations())) {
    quadrature.load(tile, prior);
    const SiteMixture& mixture = quadrature.mixture();
    quadrature.add_expectation(
        misfit.data() + tile.first,
        [fit_mean = mixture.mean(SiteMixture::kFitted), fit_sd = mixture.sd(SiteMixture::kFitted),
         prior_mean = mixture.mean(SiteMixture::kPrior),
         prior_sd = mixture.sd(SiteMixture::kPrior)](Index i, double predictor, double log_gain) {
          const double fit_z = (predictor - fit_mean[i]) / fit_sd[i];
          const double prior_z = (predictor - prior_mean[i]) / prior_sd[i];
          const double exponent = log_gain + (fit_z * fit_z - prior_z * prior_z) / 2;
          const double ratio = lane::exp(lane::at_least(exponent, kNegligible));
          return lane::at_most(ratio * fit_sd[i] / prior_sd[i],
                               kTuning.propagation.largest_density_ratio);
        });
  }
  return misfit;
}

Propagation propagate(const LatentModel& model, const Control& control) {
  const Likelihood& likelihood = *model.likelihood;
  const Index coordinate = model.area_coordinate();
  Propagation fit;
  fit.likelihood = model.likelihood;
  fit.fits.own_data.value = likelihood.start();
  fit.fits.own_data.precision = likelihood.information(fit.fits.own_data.value);
  fit.fits.fitted = fit.fits.own_data;
  fit.shared = model.prior_mean();

  const bool has_tails = model.tails() != nullptr;
  if (!likelihood.parameters.empty() || has_tails)
    fit.shared_cavity = {fit.fits.own_data.value, Vector::Ones(likelihood.observations())};
  GaussianModel gaussian(model);
  AreaFactor factor(gaussian);
  const auto locate = [&](bool scan, bool creep = false) {
    return locate_mode(gaussian, factor, fit, control, scan, creep);
  };

  locate(true);
  // The scales of Student effects follow the cavities, which each round frees further of outliers.
  for (int round = 0; has_tails; ++round) {
    fit.shared_cavity = cavities(gaussian, factor, fit.shared, /*with_area_effect=*/false);
    if (is_last_round(round, locate(round < 2))) break;
  }
  if (likelihood.is_gaussian()) {
    if (!has_tails) locate(true);  // again, now that the origin is near
    return fit;
  }
  // Under a likelihood's parameters the factor refits the sites itself, and needs only cavities.
  for (int round = 0; !likelihood.parameters.empty(); ++round) {
    fit.cavity = cavities(gaussian, factor, fit.shared);
    fit.shared_cavity = cavities(gaussian, factor, fit.shared, /*with_area_effect=*/false);
    if (is_last_round(round, locate(round == 0))) return fit;
  }
  for (int round = 0; round < kTuning.propagation.most_rounds; ++round) {
    control.stop_if_cancelled();
    fit.cavity = cavities(gaussian, factor, fit.shared);
    if (has_tails)
      fit.shared_cavity = cavities(gaussian, factor, fit.shared, /*with_area_effect=*/false);

    fit.posterior = site_moments(*fit.likelihood, fit.fits, fit.cavity);
    if (round >= kTuning.propagation.plain_rounds) settle_far_sites(factor.scales(), fit);
    // Damping stops the oscillation of sites that lean on each other.
    const double damping = round < kTuning.propagation.plain_rounds ? 1.0 : 0.5;
    const auto [change, missing_evidence] =
        match_moments(fit.cavity, fit.posterior, factor.scales(), damping, fit.fits.fitted);
    const Vector& h = factor.hyperparameters();
    constexpr double step = 1e-4;
    const double variance_slope =
        (lane::square(model.area_sd(h + step * Vector::Unit(h.size(), coordinate))) -
         lane::square(model.area_sd(h))) /
        step;
    fit.tilt = {std::lerp(fit.tilt.slope, missing_evidence * variance_slope, damping),
                h[coordinate], coordinate};
    if (locate(false, round + 1 >= kTuning.propagation.plain_rounds) < 0.1 && change < 0.05) break;
  }
  return fit;
}

}  // namespace smallarea
