// The arrays of one call. Every index in them is checked here, before a kernel sees it.
#pragma once
#include <stdexcept>
#include <string>

#include "simd.h"

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(std::string("pajax's native engine got ") + what);
}

template <class T> struct Table {
  T* data = nullptr;
  int64_t rows = 0, columns = 0;

  T* operator[](int64_t row) const { return data + row * columns; }
  const Table& shaped(int64_t wanted_rows, int64_t wanted_columns) const {
    require(rows == wanted_rows && columns == wanted_columns, "an array of a wrong shape");
    return *this;
  }
  // In the columns from `first` to `end`.
  const Table& below(int64_t limit, int64_t first = 0, int64_t end = INT32_MAX) const {
    bool outside = false;
    for (int64_t column = first; column < std::min(end, columns); column++)
      for (int64_t row = 0; row < rows; row++) outside |= uint64_t(int64_t((*this)[row][column])) >= uint64_t(limit);
    require(!outside, "an index out of range");
    return *this;
  }
};
using Indices = Table<const int32_t>;
using Numbers = Table<const Real>;

// Hands out one run's arrays, in the order in which Python lists them.
class Arguments {
 public:
  struct Array {
    void* data;
    int64_t rows, columns, item_bytes;
  };
  std::vector<Array> arrays;

  bool any_left() const { return taken < arrays.size(); }
  template <class T> Table<T> next() {
    require(any_left() && arrays[taken].item_bytes == sizeof(T), "too few arrays, or one of a wrong type");
    const Array& array = arrays[taken++];
    return {static_cast<T*>(array.data), array.rows, array.columns};
  }
  Indices indices() { return next<const int32_t>(); }
  Numbers numbers() { return next<const Real>(); }
  int count(int least, int most) {
    const int value = *indices().shaped(1, 1).data;
    require(least <= value && value <= most, "a count out of range");
    return value;
  }

 private:
  size_t taken = 0;
};

// The rows of a term as each of its places sees them. A link is the row's number, and then the other places.
struct Links {
  Indices starts, table;

  Links(Arguments& arguments, int places, int64_t rows, int others)
      : starts(arguments.indices().shaped(places + 1, 1)), table(arguments.indices()) {
    starts.below(table.rows + 1);
    require(table.columns > 0 && std::is_sorted(starts.data, starts[starts.rows]), "links that are out of order");
    table.below(rows, 0, 1).below(others, 1);
  }
  int count(int place) const { return starts.data[place + 1] - starts.data[place]; }
  const int32_t* begin(int place) const { return table[starts.data[place]]; }
  const int32_t* end(int place) const { return begin(place + 1); }
};

// What every step is given. `Stored` is the type in a replica's row.
template <class Stored> struct Step {
  Table<Stored> children;
  Table<Real> results;
  Table<const Stored> population;
  Indices parents, order;  // a sweep visits the sites in this order
  Table<const u32> seeds;  // for each lane, and then one for all
  int sweeps;
  Real beta;

  Step(Arguments& arguments, int replicas_a_lane)
      : children(arguments.next<Stored>()),
        results(arguments.next<Real>()),
        population(arguments.next<const Stored>()),
        parents(arguments.indices().shaped(children.rows, 1).below(population.rows)),
        order(arguments.indices()),
        seeds(arguments.next<const u32>().shaped((children.rows + replicas_a_lane - 1) / replicas_a_lane + 1, 4)),
        sweeps(arguments.count(0, INT32_MAX)),
        beta(*arguments.numbers().shaped(1, 1).data) {
    require(order.rows > 0 && results.rows == children.rows, "no sites, or no room for the results");
    order.shaped(order.rows, 1).below(order.rows);
    population.shaped(population.rows, children.columns);
  }
  int sites() const { return order.rows; }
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
