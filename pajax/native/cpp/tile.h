// Discrete spins during a step: one vector for each plane of each site, with one bit for each replica.
#pragma once
#include "tables.h"

constexpr int TILE = 32 * LANES;  // replicas; bit k of lane l belongs to number 32 l + k
constexpr int MOST_PLANES = 7;

// Transposes the matrices of Size x Size bits in each lane.
template <int Size> INLINE void transpose_bits(Words* matrix) {
  u32 mask = Size == 32 ? 0xFFFF : 0x0F0F0F0F;
  Words words[Size];
#pragma GCC unroll 32
  for (int i = 0; i < Size; i++) words[i] = matrix[i];
#pragma GCC unroll 5
  for (int half = Size / 2; half; half >>= 1, mask ^= mask << half)
#pragma GCC unroll 16
    for (int i = 0; i < Size / 2; i++) {
      const int place = i / half * 2 * half + i % half;
      const Words upper = words[place], lower = words[place + half];
      if constexpr (LANES == 16) {  // where a choice is one instruction
        words[place] = chosen(Words{} + mask, lower << half, upper);
        words[place + half] = chosen(Words{} + mask, lower, upper >> half);
      } else {
        const Words unlike = (upper >> half ^ lower) & mask;
        words[place] = upper ^ unlike << half, words[place + half] = lower ^ unlike;
      }
    }
#pragma GCC unroll 32
  for (int i = 0; i < Size; i++) matrix[i] = words[i];
}

class Tile {
 public:
  const int sites, states, planes, stride;  // the site after the last is a ghost with the code 0

  Tile(const Call<u32>& step, int states)
      : sites(step.sites), states(states), planes(bit_length(states - 1)), stride((sites + 31) / 32 * 32) {
    step.children.shaped(step.children.rows, planes * stride / 32);
    words.resize((int64_t(planes) * stride + TILE - 1) / TILE * TILE + 1);
  }
  Words& at(int site, int plane = 0) { return words[int64_t(plane) * stride + site]; }

  // Of codes that are `states` or more.
  Words too_large(const Words* code, int64_t spacing = 1) const {
    Words found = ~Words{};
    for (int p = 0; p < planes; p++) found = states >> p & 1 ? found & code[p * spacing] : found | code[p * spacing];
    return states >> planes ? Words{} : found;
  }

  void copy_parents(const Call<u32>& step, int64_t first) {
    in_blocks(step, [&](int lane, int word, auto bytes) {
      Words* block = &words[32 * (word + lane)];
      for (int bit = 0; bit < 32; bit++) {
        Words some{};
        __builtin_prefetch(step.parent(first + 32 * (lane + 1) + bit) + word);
        std::memcpy(&some, step.parent(first + 32 * lane + bit) + word, bytes);
        block[bit] = some;
      }
      transpose_bits<32>(block);
    });
    exchange_lanes_and_words();
    for (int plane = 0; plane < planes; plane++)
      for (int site = sites; site < stride; site++) at(site, plane) = Words{};
  }

  // Leaves the tile itself in disorder.
  void write_children(const Call<u32>& step, int64_t first) {
    exchange_lanes_and_words();
    in_blocks(step, [&](int lane, int word, auto bytes) {
      Words* block = &words[32 * (word + lane)];
      transpose_bits<32>(block);
      const int64_t begin = first + 32 * lane, end = std::min(begin + 32, step.children.rows);
      for (int64_t child = begin; child < end; child++) {
        __builtin_prefetch(step.children[std::min(child + 32, step.children.rows - 1)] + word, 1);
        std::memcpy(step.children[child] + word, block + (child - begin), bytes);
      }
    });
  }

 private:
  std::vector<Words> words;

  // A block is LANES words of the 32 replicas of one lane. Those are neighbours in memory.
  template <class Move> INLINE void in_blocks(const Call<u32>& step, Move move) {
    for (int lane = 0; lane < LANES; lane++) {
      int word = 0;
      for (; word + LANES <= step.children.columns; word += LANES)
        move(lane, word, std::integral_constant<size_t, sizeof(Words)>{});
      if (word < step.children.columns) move(lane, word, sizeof(u32) * (step.children.columns - word));
    }
  }

  void exchange_lanes_and_words() {
    for (size_t first = 0; first + 1 < words.size(); first += 32 * LANES)
      for (int bit = 0; bit < 32; bit++) transpose_words<32>(&words[first + bit]);
  }
};

// A kernel for discrete spins.
struct Sweeper {
  virtual void sweep(Tile& tile, Random& random, int times) = 0;

  // Sweeps too, and gives for each lane the share of the last sweep's moves that changed a spin.
  // `shares` has the weight of each site, which is 0 if it is empty.
  virtual Floats counted_sweeps(Tile& tile, Random& random, int times, const Real* shares) {
    if (times > 1) sweep(tile, random, times - 1);
    Tile before = tile;
    sweep(tile, random, 1);
    double sums[LANES] = {};
    for (int site = 0; site < tile.sites; site++) {
      Words changed{};
      for (int plane = 0; plane < tile.planes; plane++) changed |= before.at(site, plane) ^ tile.at(site, plane);
      for (int lane = 0; lane < LANES; lane++) sums[lane] += double(shares[site]) * __builtin_popcount(changed[lane]);
    }
    Floats found{};
    for (int lane = 0; lane < LANES; lane++) found[lane] = sums[lane] / 32;
    return found;
  }

  virtual ~Sweeper() = default;
};
