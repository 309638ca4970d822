#include "smallarea/likelihoods/unit/population.hpp"

#include <algorithm>
#include <utility>

#include "smallarea/math/simd.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

// A tile serves this many draws while it is in the cache.
constexpr Index kDrawsAtOnce = 16;
// Enough for a logistic mean to within 1e-4, up to an sd of 3.
constexpr Index kOwnEffectNodes = 31;

}  // namespace

Population::Population(Link link, std::shared_ptr<const Design> design, const SparseMatrix& weights)
    : link_(link), design_(std::move(design)), groups_(weights.cols()), weights_(weights) {
  require(design_ && design_->rows() == weights.rows(), "weights must have the design's rows");
}

void Population::sums(const DrawsView& latent, Index own_sd, Index threads, const Control& control,
                      double* out) const {
  require(latent.quantities >= design_->columns() && own_sd < latent.quantities,
          "latent must hold the design's unknowns, and own_sd");
  const QuadratureRule rule = own_sd < 0 ? QuadratureRule{Vector::Zero(1), Vector::Ones(1)}
                                         : gauss_hermite(kOwnEffectNodes);
  const Index draws = latent.chains * latent.draws;
  const std::vector<Span> tiles = tiles_of(design_->rows());
  parallel_for((draws + kDrawsAtOnce - 1) / kDrawsAtOnce, threads, [&](Index batch) {
    const Index first = batch * kDrawsAtOnce;
    std::vector<Vector> unknowns;
    for (Index draw = first; draw < std::min(first + kDrawsAtOnce, draws); ++draw) {
      unknowns.emplace_back(
          Eigen::Map<const Vector>(latent.data + draw * latent.quantities, latent.quantities));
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
          std::fill_n(mean, tile.count, 0.0);
          for (Index node = 0; node < rule.nodes.size(); ++node) {
            const double shift = own_sd < 0 ? 0 : unknowns[k][own_sd] * rule.nodes[node];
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
