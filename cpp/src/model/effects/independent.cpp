// Independent normal effects. The parameter is their sd, and without one they are standard.
#include <cmath>

#include "smallarea/model/effect.hpp"

namespace smallarea {
namespace {

class IndependentEffect final : public Effect {
 public:
  explicit IndependentEffect(const EffectInputs& inputs) : Effect(inputs) {
    require(parameters().size() <= 1, "independent effects have one sd, or none");
  }

  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const override {
    std::vector<DesignMatrix::Entry> entries;
    entries.reserve(size());
    for (Index j = 0; j < size(); ++j) entries.emplace_back(j, j);
    return entries;
  }

  void append_precision(ParameterValues values, std::vector<double>& out) const override {
    out.insert(out.end(), size(), values.empty() ? 1 : 1 / (values[0] * values[0]));
  }

  [[nodiscard]] double log_root_determinant(ParameterValues values) const override {
    return values.empty() ? 0 : -static_cast<double>(size()) * std::log(values[0]);
  }

  [[nodiscard]] bool is_spherical() const override { return !parameters().empty(); }
};

const RegisteredEffect<IndependentEffect> kIndependentEffect("independent");

}  // namespace
}  // namespace smallarea
