#include "smallarea/math/spectrum.hpp"
#include "smallarea/predict/areas.hpp"

namespace smallarea {
namespace {

// A tile serves this many draws while it is in the cache.
constexpr Index kDrawsAtOnce = 16;
// This many nodes give a logistic mean to within 1e-4, up to an sd of 3.
constexpr Index kAreaEffectNodes = 31;
// The chains use the streams below this.
constexpr std::uint64_t kFirstFreshStream = std::uint64_t{1} << 32;

Vector unknowns_of(const DrawsView& latent, Index draw, Index count, const UnseenEffects& unseen) {
  const double* row = latent.data + draw * latent.quantities;
  Vector unknowns(count);
  double* fresh = std::copy_n(row, count - unseen.fresh, unknowns.data());
  if (unseen.fresh == 0) return unknowns;
  Random(unseen.seed, kFirstFreshStream + draw).fill_normal(fresh, unseen.fresh);
  unknowns.tail(unseen.fresh) *= row[unseen.fresh_sd];
  return unknowns;
}

}  // namespace

Population::Population(Link link, std::shared_ptr<const DesignMatrix> design,
                       const SparseMatrix& weights)
    : link_(link), design_(std::move(design)), groups_(weights.cols()), weights_(weights) {
  require(design_ && design_->rows() == weights.rows(), "weights must have the design's rows");
}

void Population::sums(const DrawsView& latent, const UnseenEffects& unseen, Index threads,
                      const Control& control, double* out) const {
  const Index averaged_sd = unseen.averaged_sd;
  const Index seen = design_->columns() - unseen.fresh;
  require(unseen.fresh >= 0 && seen >= 0 && seen <= latent.quantities && unseen.fresh_sd >= 0 &&
              std::max(averaged_sd, unseen.fresh_sd) < latent.quantities,
          "latent must hold the design's unknowns, and the sds of the unseen effects");
  const QuadratureRule rule = averaged_sd < 0 ? QuadratureRule{Vector::Zero(1), Vector::Ones(1)}
                                              : gauss_hermite(kAreaEffectNodes);
  const Index draws = latent.chains * latent.draws;
  const std::vector<Span> tiles = tiles_of(design_->rows());
  parallel_for((draws + kDrawsAtOnce - 1) / kDrawsAtOnce, threads, [&](Index batch) {
    const Index first = batch * kDrawsAtOnce;
    std::vector<Vector> unknowns;
    for (Index draw = first; draw < std::min(first + kDrawsAtOnce, draws); ++draw) {
      unknowns.push_back(unknowns_of(latent, draw, design_->columns(), unseen));
    }
    std::fill_n(out + first * groups_, std::ssize(unknowns) * groups_, 0.0);
    Matrix work(kTileRows, 2);
    double* predictor = work.col(0).data();
    double* mean = work.col(1).data();
    with_link(link_, [&](auto link) {
      for (const Span tile : tiles) {
        control.stop_if_cancelled();
        for (Index k = 0; k < std::ssize(unknowns); ++k) {
          design_->multiply(tile, unknowns[k], predictor);
          const double sd =
              averaged_sd < 0 ? 0 : latent.data[(first + k) * latent.quantities + averaged_sd];
          std::fill_n(mean, tile.count, 0.0);
          for (Index node = 0; node < rule.nodes.size(); ++node) {
            const double shift = sd * rule.nodes[node];
            vector_for(tile.count, [=, weight = rule.weights[node]](Index i) {
              mean[i] += weight * link.value(predictor[i] + shift);
            });
          }
          weights_.add_transposed(tile, mean, out + (first + k) * groups_);
        }
      }
    });
  });
}

}  // namespace smallarea
