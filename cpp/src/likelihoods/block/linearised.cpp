#include "smallarea/likelihoods/block/linearised.hpp"

#include <utility>

#include "smallarea/likelihoods/block/interior.hpp"

namespace smallarea {
namespace {

SparseMatrix weighted_means(const LatentModel& model, const BlockSites& sites,
                            const Vector& weight) {
  const SparseMatrix& rows = sites.varying_matrix;
  SparseMatrix means(sites.segments.count(), rows.cols());
  for (Index column = 0; column < rows.cols(); ++column) {
    means.startVec(column);
    sites.segments.sum_column(rows, column, weight.data(), [&](Index site, double sum) {
      means.insertBack(site, column) = sum;
    });
  }
  means.finalize();
  const std::vector<bool> crowded = crowded_columns(model, means);
  means.prune([&](Index /*row*/, Index column, double /*value*/) { return !crowded[column]; });
  return means;
}

}  // namespace

ShiftedLikelihood::ShiftedLikelihood(std::shared_ptr<const Likelihood> inner, Vector origin,
                                     Vector scale)
    : inner_(std::move(inner)), origin_(std::move(origin)), scale_(std::move(scale)) {}

Vector ShiftedLikelihood::start() const {
  return (inner_->start() - origin_).cwiseQuotient(scale_);
}

Vector ShiftedLikelihood::information(const Vector& predictor) const {
  return inner_->information(origin_ + scale_.cwiseProduct(predictor))
      .cwiseProduct(scale_.cwiseAbs2());
}

void ShiftedLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                 double* slope) const {
  const auto scale = scale_.segment(tile.first, tile.count).array();
  const Vector shifted = origin_.segment(tile.first, tile.count).array() +
                         scale * Eigen::Map<const Eigen::ArrayXd>(predictor, tile.count);
  inner_->evaluate(tile, shifted.data(), terms, slope);
  Eigen::Map<Eigen::ArrayXd>(slope, tile.count) *= scale;
}

std::shared_ptr<const Likelihood> ShiftedLikelihood::select(const Indices& chosen) const {
  return std::make_shared<ShiftedLikelihood>(inner_->select(chosen), origin_(chosen),
                                             scale_(chosen));
}

Linearisation::Linearisation(const LatentModel& model, std::shared_ptr<const BlockSites> sites,
                             Vector weight)
    : sites(std::move(sites)),
      weight(std::move(weight)),
      length(this->sites->segments.count()),
      lever(this->weight),
      design(weighted_means(model, *this->sites, this->weight)),
      varying_mean(design),
      origin(Vector::Zero(length.size())) {
  for (Index site = 0; site < length.size(); ++site) {
    const Span rows = this->sites->segments.rows(site);
    auto part = lever.segment(rows.first, rows.count);
    length[site] = part.norm();
    part /= length[site] * length[site];
  }
  design = SparseMatrix(design + this->sites->common_matrix);
  if (model.given) gathering = Gathering(model, design);
  for (Index k = 0; k < design.nonZeros(); ++k)
    design.valuePtr()[k] /= length[design.innerIndexPtr()[k]];
}

BlockLikelihood::BlockLikelihood(Linearisation linearisation)
    : ShiftedLikelihood(linearisation.sites->likelihood, linearisation.origin,
                        linearisation.length),
      linearisation_(std::move(linearisation)) {}

std::unique_ptr<Interior> BlockLikelihood::interior(const Approximation& approximation,
                                                    Random& random) const {
  return std::make_unique<BlockInterior>(linearisation_, approximation, random);
}

}  // namespace smallarea
