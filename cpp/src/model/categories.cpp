#include "smallarea/model/categories.hpp"

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

class EffectByCategory final : public Effect {
 public:
  EffectByCategory(std::shared_ptr<const Effect> effect, Index categories, Index sds,
                   const Parameters& parameters)
      : Effect({effect->size() * categories, parameters, {}, {}}),
        effect_(std::move(effect)),
        categories_(categories),
        sds_(sds) {}

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    const std::vector<DesignMatrix::Entry> of_one = effect_->precision_entries();
    std::vector<DesignMatrix::Entry> entries;
    for (Index k = 0; k < categories_; ++k) {
      for (const auto& [row, column] : of_one) {
        entries.emplace_back(row * categories_ + k, column * categories_ + k);
      }
    }
    return entries;
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    for (Index k = 0; k < categories_; ++k) effect_->append_precision(values_of(k, values), out);
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    if (sds_ == 0) return static_cast<double>(categories_) * effect_->log_root_determinant(values);
    double sum = 0;
    for (Index k = 0; k < categories_; ++k)
      sum += effect_->log_root_determinant(values_of(k, values));
    return sum;
  }

  [[nodiscard]] bool is_spherical() const override { return sds_ == 0 && effect_->is_spherical(); }
  [[nodiscard]] bool has_rival_sds() const override { return sds_ > 0; }
  [[nodiscard]] bool has_correlation() const override { return effect_->has_correlation(); }

 private:
  [[nodiscard]] std::vector<double> values_of(Index category, ParameterValues values) const {
    std::vector<double> own(values.begin() + std::max<Index>(sds_ - 1, 0), values.end());
    if (sds_ > 0) own[0] = values[category];
    return own;
  }

  std::shared_ptr<const Effect> effect_;
  Index categories_;
  Index sds_;
};

// Returns the matrix whose entry (i K + a, j K + b) is entry (i, j) of `blocks[a + b K]`. The
// blocks must share one pattern.
SparseMatrix interleaved(const std::vector<const SparseMatrix*>& blocks, Index categories) {
  const SparseMatrix& pattern = *blocks.front();
  SparseMatrix whole(pattern.rows() * categories, pattern.cols() * categories);
  whole.reserve(pattern.nonZeros() * categories * categories);
  for (Index column = 0; column < whole.cols(); ++column) {
    whole.startVec(column);
    const int* starts = pattern.outerIndexPtr() + column / categories;
    const Index first_block = column % categories * categories;
    for (Index entry = starts[0]; entry < starts[1]; ++entry) {
      for (Index a = 0; a < categories; ++a) {
        whole.insertBack(pattern.innerIndexPtr()[entry] * categories + a, column) =
            blocks[first_block + a]->valuePtr()[entry];
      }
    }
  }
  whole.finalize();
  return whole;
}

// Returns the symmetric matrix with that corner, and then those last columns.
SparseMatrix bordered(const SparseMatrix& corner, const Matrix& border) {
  SparseMatrix whole(border.rows(), border.rows());
  whole.reserve(corner.nonZeros() + 2 * border.size());
  for (Index j = 0; j < corner.cols(); ++j) {
    whole.startVec(j);
    for (SparseMatrix::InnerIterator a(corner, j); a; ++a) whole.insertBack(a.row(), j) = a.value();
    for (Index k = 0; k < border.cols(); ++k) whole.insertBack(corner.rows() + k, j) = border(j, k);
  }
  for (Index k = 0; k < border.cols(); ++k) {
    whole.startVec(corner.cols() + k);
    for (Index i = 0; i < border.rows(); ++i) whole.insertBack(i, corner.cols() + k) = border(i, k);
  }
  whole.finalize();
  return whole;
}

}  // namespace

void softmax(Index rows, Index categories, const Matrix& predictors, Matrix& shares,
             double* largest, double* total) {
  std::copy_n(predictors.data(), rows, largest);
  std::fill_n(total, rows, 0.0);
  for (Index k = 1; k < categories; ++k) {
    vector_for(rows, [=, predictor = predictors.col(k).data()](Index i) {
      largest[i] = lane::at_least(predictor[i], largest[i]);
    });
  }
  for (Index k = 0; k < categories; ++k) {
    vector_for(rows,
               [=, predictor = predictors.col(k).data(), share = shares.col(k).data()](Index i) {
                 share[i] = lane::exp(predictor[i] - largest[i]);
                 total[i] += share[i];
               });
  }
  for (Index k = 0; k < categories; ++k) {
    vector_for(rows, [=, share = shares.col(k).data()](Index i) { share[i] /= total[i]; });
  }
}

std::shared_ptr<Effect> for_each_category(std::shared_ptr<const Effect> effect, Index categories,
                                          const Parameters& sds) {
  require(effect != nullptr && categories > 1, "there must be an effect, and several categories");
  Parameters parameters = effect->parameters();
  if (!sds.empty()) {
    require(std::ssize(sds) == categories && !parameters.empty(),
            "sds must have one for each category, and the effect one to replace");
    parameters.erase(parameters.begin());
    parameters.insert(parameters.begin(), sds.begin(), sds.end());
  }
  return std::make_shared<EffectByCategory>(std::move(effect), categories, std::ssize(sds),
                                            parameters);
}

CategoryCounts::CategoryCounts(std::shared_ptr<const DesignMatrix> design, Matrix counts)
    : design_(std::move(design)), counts_(std::move(counts)), tiles_(tiles_of(counts_.rows())) {
  require(design_ && design_->has_gram(), "design must list its Gram entries");
  require(design_->rows() == counts_.rows() && categories() > 1,
          "counts must have the design's rows, and several columns");
  require(counts_.allFinite() && (counts_.array() >= 0).all(),
          "counts must be finite, and none negative");
}

UnorderedOutcomes::UnorderedOutcomes(std::shared_ptr<const DesignMatrix> design, Matrix counts)
    : CategoryCounts(std::move(design), std::move(counts)), totals_(counts_.rowwise().sum()) {}

template <class Visitor>
void UnorderedOutcomes::for_shares(const Vector& x, Visitor visit) const {
  std::vector<Vector> unknowns(categories());
  for (Index k = 0; k < categories(); ++k)
    unknowns[k] = x.reshaped(categories(), design_->columns()).row(k);
  Matrix predictors(kTileRows, categories());
  Matrix shares(kTileRows, categories());
  Vector largest(kTileRows);
  Vector total(kTileRows);
  for (const Span tile : tiles_) {
    for (Index k = 0; k < categories(); ++k)
      design_->multiply(tile, unknowns[k], predictors.col(k).data());
    softmax(tile.count, categories(), predictors, shares, largest.data(), total.data());
    visit(tile, predictors, shares, largest.data(), total.data());
  }
}

double UnorderedOutcomes::evaluate(const Vector& x, ParameterValues /*values*/, Vector& gradient,
                                   Vector& scratch) const {
  std::vector<Vector> slopes(categories(), Vector::Zero(design_->columns()));
  scratch.resize(kTileRows);
  double sum = 0;
  for_shares(x, [&](Span tile, const Matrix& predictors, const Matrix& shares,
                    const double* largest, const double* total) {
    const double* size = totals_.data() + tile.first;
    sum -= vector_sum(tile.count, [=](Index i) { return size[i] * lane::log(total[i]); });
    for (Index k = 0; k < categories(); ++k) {
      sum += vector_sum(tile.count, [=, count = &counts_(tile.first, k), residual = scratch.data(),
                                     predictor = predictors.col(k).data(),
                                     share = shares.col(k).data()](Index i) {
        residual[i] = count[i] - size[i] * share[i];
        return count[i] * (predictor[i] - largest[i]);
      });
      design_->add_transposed(tile, scratch.data(), slopes[k]);
    }
  });
  gradient.resize(x.size());
  for (Index k = 0; k < categories(); ++k)
    gradient.reshaped(categories(), design_->columns()).row(k) = slopes[k];
  return sum;
}

// A row's information is its count times diag(p) - p p', whose rows add up to zero.
Information UnorderedOutcomes::information(const Matrix& points, ParameterValues /*values*/) const {
  const Index count = categories();
  Matrix products = Matrix::Zero(counts_.rows(), count * (count - 1) / 2);
  for (const auto& point : points.colwise()) {
    for_shares(point, [&](Span tile, const Matrix& /*predictors*/, const Matrix& shares,
                          const double* /*largest*/, const double* /*total*/) {
      for (Index a = 0, pair = 0; a < count; ++a) {
        for (Index b = 0; b < a; ++b, ++pair) {
          products.col(pair).segment(tile.first, tile.count) +=
              shares.col(a).cwiseProduct(shares.col(b)).head(tile.count);
        }
      }
    });
  }
  const Vector size = totals_ / static_cast<double>(points.cols());
  std::vector<SparseMatrix> between(products.cols());
  std::vector<SparseMatrix> within(count, design_->gram(Vector::Zero(size.size())));
  std::vector<const SparseMatrix*> blocks(count * count);
  for (Index a = 0, pair = 0; a < count; ++a) {
    blocks[a + a * count] = &within[a];
    for (Index b = 0; b < a; ++b, ++pair) {
      between[pair] = design_->gram(-size.cwiseProduct(products.col(pair)));
      within[a].coeffs() -= between[pair].coeffs();
      within[b].coeffs() -= between[pair].coeffs();
      blocks[a + b * count] = blocks[b + a * count] = &between[pair];
    }
  }
  return {interleaved(blocks, count), Matrix(unknowns(), 0)};
}

OrderedOutcomes::OrderedOutcomes(std::shared_ptr<const DesignMatrix> design, Matrix counts,
                                 Vector gap_centre, Vector gap_scale,
                                 const std::optional<Vector>& anchor)
    : CategoryCounts(std::move(design), std::move(counts)),
      gap_centre_(std::move(gap_centre)),
      gap_scale_(std::move(gap_scale)),
      inner_totals_(counts_.middleCols(1, categories() - 2).colwise().sum()),
      placing_(Matrix::Zero(categories() - 1, categories() - 2)) {
  require(gap_centre_.size() == placing_.cols() && gap_scale_.size() == placing_.cols(),
          "gap_centre and gap_scale must have a value for each inner category");
  require(!anchor || anchor->size() == placing_.rows(), "anchor must have a weight per threshold");
  for (Index k = 0; k < placing_.cols(); ++k) {
    placing_.col(k).tail(placing_.cols() - k).setOnes();
    placing_.col(k).array() -= anchor ? anchor->dot(placing_.col(k)) : placing_.col(k).mean();
  }
}

Vector OrderedOutcomes::gaps_at(const Vector& x) const {
  return (gap_centre_ + gap_scale_.cwiseProduct(x.tail(gap_scale_.size()))).array().exp();
}

// A category's chance is P(y <= it) P(y >= it) (1 - exp(-gap)). Each threshold therefore has a
// binomial likelihood of the two categories beside it, and no difference of chances loses digits.
double OrderedOutcomes::evaluate(const Vector& x, ParameterValues /*values*/, Vector& gradient,
                                 Vector& scratch) const {
  const Vector gaps = gaps_at(x);
  const Vector thresholds = placing_ * gaps;
  Vector in_thresholds = Vector::Zero(thresholds.size());
  gradient.setZero(x.size());
  scratch.resize(3 * kTileRows);
  double* predictor = scratch.data();
  double* slope = predictor + kTileRows;
  double* residual = slope + kTileRows;
  double sum = 0;
  for (const Span tile : tiles_) {
    design_->multiply(tile, x, predictor);
    std::fill_n(slope, tile.count, 0.0);
    for (Index k = 0; k < thresholds.size(); ++k) {
      sum += vector_sum(tile.count, [=, threshold = thresholds[k], below = &counts_(tile.first, k),
                                     above = &counts_(tile.first, k + 1)](Index i) {
        const double logit = predictor[i] - threshold;
        const double odds = lane::exp(-std::abs(logit));
        const double both = below[i] + above[i];
        residual[i] = above[i] - both * lane::choose(logit > 0, 1, odds) / (1 + odds);
        slope[i] += residual[i];
        return logit * lane::choose(logit > 0, -below[i], above[i]) - both * lane::log1p(odds);
      });
      in_thresholds[k] -= vector_sum(tile.count, [=](Index i) { return residual[i]; });
    }
    design_->add_transposed(tile, slope, gradient);
  }
  Vector in_gaps = placing_.transpose() * in_thresholds;
  for (Index k = 0; k < gaps.size(); ++k) {
    if (inner_totals_[k] == 0) continue;
    sum += inner_totals_[k] * std::log(-std::expm1(-gaps[k]));
    in_gaps[k] += inner_totals_[k] / std::expm1(gaps[k]);
  }
  gradient.tail(gaps.size()) = in_gaps.cwiseProduct(gaps).cwiseProduct(gap_scale_);
  return sum;
}

// This is the observed information, which is positive in the thresholds. A gap's logarithm adds a
// term in the slope, which is all that an empty category has, and which is kept where it is
// positive.
Information OrderedOutcomes::information(const Matrix& points, ParameterValues values) const {
  const Index inner = gap_centre_.size();
  const auto count = static_cast<double>(points.cols());
  Vector weights = Vector::Zero(counts_.rows());
  Matrix mixed = Matrix::Zero(counts_.rows(), inner);
  Matrix of_gaps = Matrix::Zero(inner, inner);
  Vector slopes = Vector::Zero(inner);
  Vector weight(counts_.rows());
  Vector gradient;
  Vector scratch;
  for (const Vector point : points.colwise()) {
    const Vector gaps = gaps_at(point);
    const Vector thresholds = placing_ * gaps;
    const Vector stretch = gaps.cwiseProduct(gap_scale_);
    const Vector predictors = design_->times(point);
    for (Index k = 0; k < thresholds.size(); ++k) {
      vector_for(weight.size(),
                 [out = weight.data(), predictor = predictors.data(), threshold = thresholds[k],
                  below = counts_.col(k).data(), above = counts_.col(k + 1).data()](Index i) {
                   const double odds = lane::exp(-std::abs(predictor[i] - threshold));
                   out[i] = (below[i] + above[i]) * odds / lane::square(1 + odds);
                 });
      weights += weight;
      for (Index j = 0; j < inner; ++j) {
        const double moved = placing_(k, j) * stretch[j];
        mixed.col(j) -= moved * weight;
        of_gaps.col(j) += weight.sum() * moved * placing_.row(k).transpose().cwiseProduct(stretch);
      }
    }
    for (Index j = 0; j < inner; ++j)
      of_gaps(j, j) += inner_totals_[j] * lane::square(stretch[j] / (2 * std::sinh(gaps[j] / 2)));
    evaluate(point, values, gradient, scratch);
    slopes += gradient.tail(inner);
  }
  of_gaps.diagonal() += (-slopes.cwiseProduct(gap_scale_)).cwiseMax(0);
  Matrix border(unknowns(), inner);
  for (Index j = 0; j < inner; ++j) {
    gradient.setZero();
    for (const Span tile : tiles_) design_->add_transposed(tile, &mixed(tile.first, j), gradient);
    gradient.tail(inner) = of_gaps.col(j);
    border.col(j) = gradient / count;
  }
  return {bordered(design_->gram(weights / count), border), Matrix(unknowns(), 0)};
}

}  // namespace smallarea
