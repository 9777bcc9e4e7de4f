// The arrays of one call, by the names that Python gave them. Their types, shapes and indices are checked here.
#pragma once
#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

#include "library.h"

// For code that runs once a call. Inlining it everywhere would only make a library slow to build.
#define RARE __attribute__((noinline))

[[noreturn]] RARE inline void refuse(const char* what, std::string_view name = "") {
  throw std::invalid_argument(std::string("pajax's C++ got ").append(what).append(name));
}
inline void require(bool holds, const char* what) {
  if (!holds) refuse(what);
}

template <class T> struct Matrix {
  T* data = nullptr;
  int64_t rows = 0, columns = 0;

  T* operator[](int64_t row) const { return data + row * columns; }
  const Matrix& shaped(int64_t wanted_rows, int64_t wanted_columns) const {
    require(rows == wanted_rows && columns == wanted_columns, "an array of a wrong shape");
    return *this;
  }
  // In the columns from `first` to `end`.
  const Matrix& below(int64_t limit, int64_t first = 0, int64_t end = INT32_MAX) const {
    bool outside = false;
    for (int64_t column = first; column < std::min(end, columns); column++)
      for (int64_t row = 0; row < rows; row++) outside |= uint64_t(int64_t((*this)[row][column])) >= uint64_t(limit);
    require(!outside, "an index out of range");
    return *this;
  }
};
using Indices = Matrix<const int32_t>;
using Numbers = Matrix<const Real>;

// One run's arrays. A part has those whose names begin with its own. An array's rows are its first axis.
class Arguments {
 public:
  struct Array {
    std::string_view name;
    char* data;
    int64_t rows, columns, item_bytes;
    bool is_real;

    int64_t bytes() const { return rows * columns * item_bytes; }
  };

  explicit Arguments(const std::vector<Array>& arrays) : arrays(arrays) {}
  bool has_part(std::string_view name) const { return !prefix_of(name).empty(); }
  Arguments part(std::string_view name) const {
    if (!has_part(name)) refuse("no part ", name);
    return Arguments(arrays, prefix_of(name));
  }
  RARE std::vector<Arguments> list(const std::string& name) const {
    std::vector<Arguments> found;
    for (std::string next; has_part(next = name + "." + std::to_string(found.size()));) found.push_back(part(next));
    return found;
  }
  // The arrays of a part, which may have none.
  RARE std::vector<Array> members(std::string_view name) const {
    std::vector<Array> found;
    const Arguments own(arrays, prefix_of(name));
    for (const Array& array : arrays)
      if (!own.prefix.empty() && own.is_member(array)) found.push_back(array);
    return found;
  }

  template <class T> static Matrix<T> as_table(const Array& array) {
    if (array.item_bytes != sizeof(T) || array.is_real != std::is_floating_point_v<T>)
      refuse("a wrong type in ", array.name);
    return {reinterpret_cast<T*>(array.data), array.rows, array.columns};
  }
  template <class T> RARE Matrix<T> table(std::string_view name) const { return as_table<T>(named(name)); }
  template <class T> RARE T* vector(std::string_view name, int64_t length) const {
    return table<T>(name).shaped(length, 1).data;
  }
  template <class T> T& scalar(std::string_view name) const { return *vector<T>(name, 1); }
  Indices indices(std::string_view name) const { return table<const int32_t>(name); }
  Numbers numbers(std::string_view name) const { return table<const Real>(name); }
  Real number(std::string_view name) const { return scalar<const Real>(name); }
  int count(std::string_view name, int least, int most) const {
    const int value = scalar<const int32_t>(name);
    require(least <= value && value <= most, "a count out of range");
    return value;
  }

 private:
  const std::vector<Array>& arrays;
  std::string_view prefix;

  Arguments(const std::vector<Array>& arrays, std::string_view prefix) : arrays(arrays), prefix(prefix) {}
  // The beginning of the names in a part, up to its last dot. Empty if there is no such part.
  RARE std::string_view prefix_of(std::string_view name) const {
    const size_t end = prefix.size() + name.size();
    for (const Array& array : arrays)
      if (array.name.size() > end && array.name[end] == '.' && is_member(array) &&
          array.name.substr(prefix.size(), name.size()) == name)
        return array.name.substr(0, end + 1);
    return {};
  }
  bool is_member(const Array& array) const { return array.name.substr(0, prefix.size()) == prefix; }
  RARE const Array& named(std::string_view name) const {
    for (const Array& array : arrays)
      if (array.name.size() == prefix.size() + name.size() && is_member(array) &&
          array.name.substr(prefix.size()) == name)
        return array;
    refuse("no array ", name);
  }
};
