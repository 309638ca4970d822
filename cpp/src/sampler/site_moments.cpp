#include "smallarea/sampler/site_moments.hpp"

#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

constexpr double kFittedNodeShare = 0.9;
constexpr double kNoMass = -1e300;
// Keeps products of masses away from subnormal numbers, which are slow.
constexpr double kNegligible = -100;
// One far-off node must not outweigh the misfit where the mass is.
constexpr double kLargestDensityRatio = 50;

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
  TileQuadrature(const Likelihood& likelihood, const SiteFits& fits)
      : likelihood_(likelihood),
        mixture_(fits, kTileRows, kFittedNodeShare),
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

}  // namespace

Normals site_moments(const Likelihood& likelihood, const SiteFits& fits, const Normals& prior) {
  Normals posterior{Vector::Zero(likelihood.sites()), Vector::Zero(likelihood.sites())};
  TileQuadrature quadrature(likelihood, fits);
  for (const Span tile : tiles_of(likelihood.sites())) {
    quadrature.load(tile, prior);
    double* mean = posterior.mean.data() + tile.first;
    quadrature.add_expectation(mean, [](Index, double predictor, double) { return predictor; });
    quadrature.add_expectation(
        posterior.variance.data() + tile.first,
        [=](Index i, double predictor, double) { return lane::square(predictor - mean[i]); });
  }
  return posterior;
}

Vector site_misfits(const Likelihood& likelihood, const SiteFits& fits, const Normals& prior) {
  Vector misfit = Vector::Constant(likelihood.sites(), -1);
  TileQuadrature quadrature(likelihood, fits);
  for (const Span tile : tiles_of(likelihood.sites())) {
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
          return lane::at_most(ratio * fit_sd[i] / prior_sd[i], kLargestDensityRatio);
        });
  }
  return misfit;
}

}  // namespace smallarea
