// The BYM2 effect of Riebler and others: sd (sqrt(1 - share) v + sqrt(share) u), where v is
// independent and u is a scaled intrinsic autoregression. Without a share, there is no v.
//
// u sums to zero in each connected component. It is written D w, for a sparse basis D of such
// vectors, so that w has a proper sparse precision S and no constraint is left.
//
// The unknowns are the whole effect b of some levels, and then w. The one vector holds the number
// of those levels; if it is zero, v is left to the areas. The first matrix is the form |b - D w|^2,
// and the second is w' S w.
#include <cmath>

#include "smallarea/model/effect.hpp"

namespace smallarea {
namespace {

class Bym2Effect final : public Effect {
 public:
  explicit Bym2Effect(const EffectInputs& inputs)
      : Effect(inputs), precision_(size(), inputs.matrices) {
    require(
        inputs.matrices.size() == 2 && inputs.vectors.size() == 1 && inputs.vectors[0].size() == 1,
        "there must be two matrices, and the number of whole levels");
    levels_ = inputs.vectors[0][0];
    require(parameters().size() == 2 || (parameters().size() == 1 && levels_ == 0),
            "there must be an sd, and a share for any whole levels");
  }

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    return precision_.entries();
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    precision_.append(
        {levels_ > 0 ? std::pow(area_sd(values), -2) : 0, std::pow(spatial_sd(values), -2)}, out);
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    const double independent = levels_ > 0 ? levels_ * std::log(area_sd(values)) : 0;
    return -independent - (static_cast<double>(size()) - levels_) * std::log(spatial_sd(values));
  }

  [[nodiscard]] double area_sd(ParameterValues values) const override {
    return values[0] * std::sqrt(1 - share(values));
  }

 private:
  static double share(ParameterValues values) { return values.size() == 2 ? values[1] : 1; }
  static double spatial_sd(ParameterValues values) { return values[0] * std::sqrt(share(values)); }

  MatrixSum precision_;
  double levels_ = 0;
};

const RegisteredEffect<Bym2Effect> kBym2Effect("bym2");

}  // namespace
}  // namespace smallarea
