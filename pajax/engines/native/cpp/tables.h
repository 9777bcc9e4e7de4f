// The arrays of one call. Every index in them is checked here, before a kernel sees it.
#pragma once
#include <map>
#include <stdexcept>
#include <string>

#include "simd.h"

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("pajax's native engine got ") + what);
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

// One run's arrays, by the names that Python gave them. A part has those whose names begin with its own.
class Arguments {
 public:
  struct Array {
    void* data;
    int64_t rows, columns, item_bytes;
    bool is_real;
  };
  using Arrays = std::map<std::string, Array>;

  explicit Arguments(const Arrays& arrays, std::string prefix = "") : arrays(arrays), prefix(std::move(prefix)) {}
  Arguments part(const std::string& name) const { return Arguments(arrays, prefix + name + "."); }
  bool has_part(const std::string& name) const {
    const auto first = arrays.lower_bound(part(name).prefix);
    return first != arrays.end() && first->first.rfind(part(name).prefix, 0) == 0;
  }
  std::vector<Arguments> list(const std::string& name) const {
    std::vector<Arguments> found;
    for (std::string next; has_part(next = name + "." + std::to_string(found.size()));) found.push_back(part(next));
    return found;
  }

  template <class T> Matrix<T> table(const std::string& name) const {
    const auto found = arrays.find(prefix + name);
    require(found != arrays.end(), ("no array " + prefix + name).c_str());
    const Array& array = found->second;
    require(array.item_bytes == sizeof(T) && array.is_real == std::is_floating_point_v<T>,
            ("a wrong type in " + prefix + name).c_str());
    return {static_cast<T*>(array.data), array.rows, array.columns};
  }
  Indices indices(const std::string& name) const { return table<const int32_t>(name); }
  Numbers numbers(const std::string& name) const { return table<const Real>(name); }
  Real number(const std::string& name) const { return *numbers(name).shaped(1, 1).data; }
  int count(const std::string& name, int least, int most) const {
    const int value = *indices(name).shaped(1, 1).data;
    require(least <= value && value <= most, "a count out of range");
    return value;
  }

 private:
  const Arrays& arrays;
  std::string prefix;
};

// As in engines/links.py. A link is the row's number, and then its other sites.
struct LinkTable {
  Indices starts, table;

  LinkTable(const Arguments& arguments, int sites, int64_t rows, int others)
      : starts(arguments.indices("links.starts").shaped(sites + 1, 1)), table(arguments.indices("links.table")) {
    starts.below(table.rows + 1);
    require(table.columns > 0 && std::is_sorted(starts.data, starts[starts.rows]), "links that are out of order");
    table.below(rows, 0, 1).below(others, 1);
  }
  const int32_t* begin(int site) const { return table[starts.data[site]]; }
  const int32_t* end(int site) const { return begin(site + 1); }
};

// A term for a general kernel. A role is the term as one of its sites sees it.
struct TermRows {
  struct Role {
    LinkTable links;
    Indices arguments;  // for each of the energy's spins: 0 for the site itself, or else its column in the link
  };
  Indices rows;
  Numbers weights;  // one, or one for each row
  std::vector<Role> roles;

  TermRows(const Arguments& term, int sites)
      : rows(term.indices("rows").below(sites)), weights(term.numbers("weights")) {
    weights.shaped(weights.rows == 1 ? 1 : rows.rows, 1);
    for (const Arguments& role : term.list("roles")) {
      const LinkTable links(role, sites, rows.rows, sites);
      roles.push_back({links, role.indices("arguments").shaped(rows.columns, 1).below(links.table.columns)});
    }
  }
  INLINE Real weight(int64_t row) const { return weights.data[weights.rows > 1 ? row : 0]; }
};

// What every step is given. `Stored` is the type in a replica's row.
template <class Stored> struct Call {
  Matrix<Stored> children;
  Matrix<Real> results;
  Matrix<const Stored> population;
  Indices parents;
  Matrix<const u32> seeds;  // for each lane, and then one for all
  int sites, sweeps;
  Real beta;

  Call(const Arguments& arguments, int replicas_a_lane)
      : children(arguments.table<Stored>("children")),
        results(arguments.table<Real>("results")),
        population(arguments.table<const Stored>("population")),
        parents(arguments.indices("parents").shaped(children.rows, 1).below(population.rows)),
        seeds(
            arguments.table<const u32>("seeds").shaped((children.rows + replicas_a_lane - 1) / replicas_a_lane + 1, 4)),
        sites(arguments.count("sites", 1, INT32_MAX / 32)),
        sweeps(arguments.count("sweeps", 0, INT32_MAX)),
        beta(arguments.number("beta")) {
    require(results.rows == children.rows, "no room for the results");
    population.shaped(population.rows, children.columns);
  }
  // A tile's spare places repeat the last replica, and are dropped.
  const Stored* parent(int64_t replica) const { return population[parents.data[std::min(replica, parents.rows - 1)]]; }
  Random random(int64_t tile) const {
    Random random{};
    for (int lane = 0; lane < LANES; lane++)
      for (int i = 0; i < 4; i++) random.state[i][lane] = seeds[std::min(tile * LANES + lane, seeds.rows - 1)][i];
    return random;
  }
  Generator<u32> common_random() const {
    const u32* seed = seeds[seeds.rows - 1];
    return {{seed[0], seed[1], seed[2], seed[3]}};
  }
};
