// Step (v) of the anneal. Each handler here has a twin of the same name in annealing/, which explains it.
#pragma once
#include <optional>

#include "resampling.h"

constexpr Real FINEST_LEVEL = 1. / 16;  // as in records/parts.py
constexpr int MOST_ORDER = 32;

// The arrays of a `Moments`. The sums of a block are (columns, order).
struct BlockSums {
  Matrix<Real> sums;
  int32_t* counts;
  Real *centre, *scale;
  int64_t blocks, columns, order;

  RARE explicit BlockSums(const Arguments& moments) : sums(moments.table<Real>("sums")), blocks(sums.rows) {
    columns = moments.numbers("centre").rows, order = columns ? sums.columns / columns : 1;
    require(order > 0 && order <= MOST_ORDER && sums.columns == columns * order, "moments of a wrong shape");
    counts = moments.vector<int32_t>("counts", blocks);
    centre = moments.vector<Real>("centre", columns), scale = moments.vector<Real>("scale", columns);
  }
};

// The arrays of a `Histogram`.
struct BinSums {
  Matrix<Real> sums, sample;
  int64_t bins;
  int32_t* counts;
  int8_t* sample_blocks;
  Real &lowest, &width;
  bool& resolved;

  RARE BinSums(const Arguments& histogram, const BlockSums& moments)
      : sums(histogram.table<Real>("sums")),
        sample(histogram.table<Real>("sample")),
        bins(sums.shaped(sums.rows, moments.sums.columns).rows),
        counts(histogram.vector<int32_t>("counts", bins)),
        sample_blocks(histogram.vector<int8_t>("sample_blocks", sample.shaped(sample.rows, moments.columns).rows)),
        lowest(histogram.scalar<Real>("lowest")),
        width(histogram.scalar<Real>("width")),
        resolved(histogram.scalar<bool>("resolved")) {
    require(bins > 1, "too few bins");
  }

  // Chooses the bins, and gives the bin of each energy.
  RARE std::vector<int32_t> laid_over(const Real* energies, int64_t count) {
    const Real first = lowest = least(count, [&](int64_t i) { return energies[i]; }), last = bins - 1;
    const Real needed = (-least(count, [&](int64_t i) { return -energies[i]; }) - first) / last;
    int exponent;
    const bool exact = std::frexp(needed > 0 && std::isfinite(needed) ? needed : 1, &exponent) == Real(0.5);
    const Real each = width = std::ldexp(Real(1), exponent - exact);
    std::vector<int32_t> found(count);
    int blurred = !std::isfinite(needed);
    for (int64_t i = 0; i < count; i++) {
      const Real position = (energies[i] - first) / each, level = energies[i] / FINEST_LEVEL;
      blurred |= (position != std::nearbyint(position)) | (level != std::nearbyint(level));
      found[i] = position > 0 ? std::min(position, last) : 0;
    }
    resolved = !blurred;
    std::fill_n(counts, bins, 0);
    return found;
  }
};

// Of one column. Four powers at a time are added to the replica's block and to its bin.
inline void add_powers(const Real* deviations, const int32_t* bin_of, int64_t column, BlockSums& moments,
                       BinSums* histogram) {
  typedef double Four __attribute__((vector_size(32)));
  std::vector<Four> in_bins;
  for (int64_t lower = 0; lower < moments.order; lower += 4) {
    const auto put = [&](Real* row, const Four& sums) {
      for (int64_t i = 0; i < std::min<int64_t>(4, moments.order - lower); i++)
        row[column * moments.order + lower + i] = sums[i];
    };
    in_bins.assign(histogram ? histogram->bins : 0, Four{});
    for (int64_t block = 0, replica = 0; block < moments.blocks; block++) {
      Four in_block{};
      for (const int64_t end = replica + moments.counts[block]; replica < end; replica++) {
        const double x = deviations[replica], square = x * x;
        Four powers = Four{x, square, x, square} * Four{1, 1, square, square};
        for (int64_t power = 0; power < lower; power += 4) powers *= square * square;
        in_block += powers;
        if (histogram) in_bins[bin_of[replica]] += powers;
      }
      put(moments.sums[block], in_block);
    }
    for (size_t bin = 0; bin < in_bins.size(); bin++) put(histogram->sums[bin], in_bins[bin]);
  }
}

inline void summarise(const Arguments& arguments) {
  BlockSums moments(arguments.part("out.moments"));
  const int64_t slots = arguments.count("slots", 1, INT32_MAX);
  const Families families(arguments, slots);
  const int64_t size = families.size, blocks = moments.blocks;
  for (int64_t block = 0; block < blocks; block++)
    moments.counts[block] = families.block_start(block + 1, blocks) - families.block_start(block, blocks);

  std::optional<BinSums> histogram;
  std::vector<int32_t> bin_of, chosen;
  if (arguments.has_part("out.histogram")) {
    histogram.emplace(arguments.part("out.histogram"), moments);
    bin_of = histogram->laid_over(arguments.vector<const Real>("energy", slots), size);
    for (int32_t bin : bin_of) histogram->counts[bin]++;
    chosen.resize(histogram->sample.rows);
    const int64_t offset = arguments.scalar<const u32>("offset") % std::max<int64_t>(size, 1);
    for (int64_t i = 0, block = 0, count = chosen.size(); i < count; i++) {
      chosen[i] = (i * size + offset) / count;
      while (block < blocks && families.block_start(block + 1, blocks) <= chosen[i]) block++;
      histogram->sample_blocks[i] = block + 1;
    }
  }

  std::vector<Real> own(slots);
  int64_t column = 0;
  for (const Arguments::Array& array : arguments.members("observables")) {
    const Numbers values = Arguments::as_table<const Real>(array);
    require(values.rows == slots && column + values.columns <= moments.columns, "observables of a wrong shape");
    for (int64_t component = 0; component < values.columns; component++, column++) {
      for (int64_t i = 0; i < size; i++) own[i] = values[i][component];
      for (size_t i = 0; i < chosen.size(); i++) histogram->sample[i][column] = own[chosen[i]];
      const Real lowest = least(size, [&](int64_t i) { return own[i]; }),
                 highest = -least(size, [&](int64_t i) { return -own[i]; }),
                 mean = summed(0, size, [&](int64_t i) { return own[i]; }) / size;
      const Real centre = moments.centre[column] = std::min(std::max(mean, lowest), highest),
                 scale = moments.scale[column] = highest - lowest > 0 ? highest - lowest : 1;
      for (int64_t i = 0; i < size; i++) own[i] = (own[i] - centre) / scale;
      add_powers(own.data(), bin_of.data(), column, moments, histogram ? &*histogram : nullptr);
    }
  }
  require(column == moments.columns, "too few observables");
}

inline void drift(const Arguments& arguments) {
  const Matrix<Real> sums = arguments.table<Real>("out.drift");
  const int64_t slots = arguments.indices("parents").rows, blocks = sums.shaped(sums.rows, 2).rows;
  const int32_t* const parents = arguments.indices("parents").shaped(slots, 1).below(slots).data;
  const Families families(arguments, slots);
  std::fill_n(sums.data, 2 * blocks, 0);
  if (!arguments.scalar<const bool>("taken")) return;
  const auto change_of = [&](const char* name) {
    const Real *before = arguments.part(name).vector<const Real>("0", slots),
               *after = arguments.part(name).vector<const Real>("1", slots);
    return [=](int64_t i) { return double(after[i]) - before[parents[i]]; };
  };
  const auto put = [&](int column, double factor, auto change) {
    for (int64_t block = 0; block < blocks; block++)
      sums[block][column] =
          factor * summed(families.block_start(block, blocks), families.block_start(block + 1, blocks), change);
  };
  if (arguments.number("factor") > 0) put(0, -arguments.number("factor"), change_of("costs"));
  if (arguments.has_part("magnetization")) put(1, 1, change_of("magnetization"));
  if (arguments.has_part("energy") && arguments.scalar<const bool>("stays")) {
    const auto change = change_of("energy");
    const double squares = summed(0, families.size, [&](int64_t i) { return change(i) * change(i); });
    if (squares > 0) put(0, -0.5 / std::sqrt(squares / families.size), change);
  }
}

inline void lowest_replica(const Arguments& arguments) {
  const Numbers energies = arguments.numbers("energy");
  const int64_t size = Families(arguments, energies.shaped(energies.rows, 1).rows).size;
  const Real lowest = least(size, [&](int64_t i) { return energies.data[i]; });
  int32_t index = 0;
  while (index + 1 < size && energies.data[index] != lowest) index++;
  arguments.scalar<Real>("out.energy") = lowest, arguments.scalar<int32_t>("out.index") = index;
}

inline void mean_of_living(const Arguments& arguments) {
  const Numbers values = arguments.numbers("values");
  const int64_t size = Families(arguments, values.shaped(values.rows, 1).rows).size;
  arguments.scalar<Real>("out.mean") = summed(0, size, [&](int64_t i) { return values.data[i]; }) / size;
}
