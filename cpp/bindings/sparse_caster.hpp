// SciPy's products leave indices unsorted, and Eigen assumes that they are sorted and unique, so
// every sparse matrix is put in order on its way into the core.
#pragma once

#include <pybind11/eigen.h>

#include "smallarea/math/types.hpp"

template <>
class pybind11::detail::type_caster<smallarea::SparseMatrix> {
 public:
  PYBIND11_TYPE_CASTER(smallarea::SparseMatrix, const_name("scipy.sparse.csc_matrix"));

  bool load(handle source, bool convert) {
    const object ordered =
        module_::import("scipy.sparse").attr("csr_matrix")(source, arg("copy") = true);
    ordered.attr("sum_duplicates")();
    make_caster<ByRows> rows;
    if (!rows.load(ordered, convert)) {
      return false;
    }
    value = cast_op<const ByRows&>(rows);
    return true;
  }

  static handle cast(const smallarea::SparseMatrix& source, return_value_policy policy,
                     handle parent) {
    const auto rows = reinterpret_steal<object>(make_caster<ByRows>::cast(source, policy, parent));
    return rows.attr("tocsc")().release();
  }

 private:
  using ByRows = Eigen::SparseMatrix<double, Eigen::RowMajor>;
};
