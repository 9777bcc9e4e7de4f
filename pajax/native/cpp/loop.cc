// The library for the parts of the annealing loop that know no model. It takes any size, so XLA never compiles them.
#include "calls.h"
#include "dwelling.h"
#include "threefry.h"

// For all runs at once, since a tuned move asks for a few words for each replica.
static void random_words(const Arguments& arguments) {
  typedef u32 Eight __attribute__((vector_size(32)));
  const Matrix<const u32> streams = arguments.table<const u32>("stream");
  const Matrix<u32> words = arguments.table<u32>("out.words");
  const u32* const keys = arguments.vector<const u32>("key", 2 * streams.rows);
  for (int64_t run = 0; run < streams.rows; run++) {
    const u32 key[4] = {keys[2 * run], keys[2 * run + 1], 0, 0};
    for (int64_t first = 0, count = words.rows / streams.rows; first < count; first += 8) {
      Eight some[4] = {Eight{0, 1, 2, 3, 4, 5, 6, 7} + u32(first), Eight{} + streams.data[run], {}, {}};
      threefry(key, some);
      for (int i = 0; i < std::min<int64_t>(8, count - first); i++) words.data[run * count + first + i] = some[0][i];
    }
  }
}

// The bytes of all parts, one after another.
static void joined(const Arguments& arguments) {
  const Matrix<char> bytes = arguments.table<char>("out.bytes");
  int64_t place = 0;
  for (const Arguments::Array& part : arguments.members("parts")) {
    require(place + part.bytes() <= bytes.rows, "no room for the parts");
    std::copy_n(part.data, part.bytes(), bytes.data + place), place += part.bytes();
  }
}

HANDLER(random_words, run_by_run<random_words>)
HANDLER(weigh, run_by_run<weigh>)
HANDLER(systematic, run_by_run<systematic>)
HANDLER(descend, run_by_run<descend>)
HANDLER(summarise, run_by_run<summarise>)
HANDLER(drift, run_by_run<drift>)
HANDLER(lowest_replica, run_by_run<lowest_replica>)
HANDLER(mean_of_living, run_by_run<mean_of_living>)
HANDLER(with_visit, run_by_run<with_visit>)
HANDLER(joined, run_by_run<joined>)
