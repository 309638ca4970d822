#include "smallarea/likelihoods/block/gathering.hpp"

#include <cmath>
#include <map>
#include <utility>
#include <vector>

namespace smallarea {
namespace {

constexpr Index kMostLevelsInSite = 100;

}  // namespace

Gathering::Gathering(const LatentModel& model, SparseMatrix& means) {
  std::vector<Eigen::Triplet<double, Index>> entries;
  Index count = 0;
  Index first = model.coefficient_mean.size();
  for (const auto& effect : model.effects) {
    std::map<Index, std::vector<Index>> columns_of_site;
    for (Index j = first; effect->is_spherical() && j < first + effect->size(); ++j) {
      if (means.col(j).nonZeros() != 1) continue;
      columns_of_site[SparseMatrix::InnerIterator(means, j).row()].push_back(j);
    }
    first += effect->size();
    for (const auto& [site, columns] : columns_of_site) {
      if (columns.size() == 1) continue;
      Vector normal(columns.size());
      for (Index k = 0; k < normal.size(); ++k) {
        normal[k] = std::exchange(means.coeffRef(site, columns[k]), 0);
      }
      const double length = std::copysign(normal.norm(), normal[0]);
      if (length == 0) continue;
      means.coeffRef(site, columns.front()) = -length;
      normal[0] += length;
      normal.stableNormalize();
      for (Index k = 0; k < normal.size(); ++k) entries.emplace_back(columns[k], count, normal[k]);
      ++count;
    }
  }
  means.prune([](Index /*row*/, Index /*column*/, double value) { return value != 0; });
  normals_.resize(means.cols(), count);
  normals_.setFromTriplets(entries.begin(), entries.end());
}

Vector Gathering::reflected(const Vector& x) const {
  if (is_identity()) return x;
  const Vector along = normals_.transpose() * x;
  return x - normals_ * (2 * along);
}

std::vector<bool> crowded_columns(const LatentModel& model, const SparseMatrix& means) {
  std::vector<bool> crowded(model.coefficient_mean.size());
  for (const auto& effect : model.effects) {
    const Index first = std::ssize(crowded);
    const bool gathers = model.given && effect->is_spherical();
    Indices seen = Indices::Zero(means.rows());
    for (Index j = first; j < first + effect->size(); ++j) {
      if (gathers && means.col(j).nonZeros() == 1) continue;
      for (SparseMatrix::InnerIterator entry(means, j); entry; ++entry) ++seen[entry.row()];
    }
    crowded.insert(crowded.end(), effect->size(), seen.maxCoeff() > kMostLevelsInSite);
  }
  return crowded;
}

}  // namespace smallarea
