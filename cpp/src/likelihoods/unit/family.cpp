#include "smallarea/likelihoods/unit/family.hpp"

#include <map>
#include <utility>

namespace smallarea {
namespace {

// Made on first use, since the families register in no set order.
auto& families() {
  static std::map<std::string, std::unique_ptr<const Family>> known;
  return known;
}

}  // namespace

void register_family(const std::string& name, std::unique_ptr<const Family> family) {
  families().emplace(name, std::move(family));
}

const Family& family_named(const std::string& name) {
  require(families().contains(name), "the core has no family of that name: build it again");
  return *families().at(name);
}

}  // namespace smallarea
