// A byte for each replica of a tile, which allows small tables to be looked up.
#pragma once
#include "tile.h"

typedef uint8_t Bytes __attribute__((vector_size(sizeof(Words))));

// One instruction looks up CHUNK entries, by the low bits of each index.
#if defined(__AVX512VBMI__)
constexpr int CHUNK = 64;
#else
constexpr int CHUNK = 16;
#endif

INLINE Bytes in_chunk(const uint8_t* chunk, Bytes index) {
#if defined(__AVX512VBMI__)
  return Bytes(_mm512_maskz_permutexvar_epi8(~0ull, __m512i(index), _mm512_loadu_si512(chunk)));
#elif defined(__AVX512BW__)
  const __m512i table = _mm512_maskz_broadcast_i32x4(0xFFFF, _mm_loadu_si128((const __m128i*)chunk));
  return Bytes(_mm512_shuffle_epi8(table, __m512i(index & 15)));
#elif defined(__AVX2__)
  const __m256i table = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i*)chunk));
  return Bytes(_mm256_shuffle_epi8(table, __m256i(index & 15)));
#elif defined(__SSSE3__)
  return Bytes(_mm_shuffle_epi8(_mm_loadu_si128((const __m128i*)chunk), __m128i(index & 15)));
#elif defined(__aarch64__)
  return Bytes(vqtbl1q_u8(vld1q_u8(chunk), uint8x16_t(index & 15)));
#else
  for (size_t i = 0; i < sizeof index; i++) index[i] = chunk[index[i] & 15];
  return index;
#endif
}

constexpr int in_whole_chunks(int entries) { return (entries + CHUNK - 1) / CHUNK * CHUNK; }

// The table is padded to whole chunks. No index reads outside it.
INLINE Bytes looked_up(const uint8_t* table, int entries, Bytes index) {
  Bytes found = in_chunk(table, index);
  for (int first = CHUNK; first < entries; first += CHUNK)
    found = index >= uint8_t(first) ? in_chunk(table + first, index) : found;
  return found;
}

// The same for a known number of chunks, a power of 2. Each choice between two halves tests one bit of the index.
template <int Chunks> INLINE Bytes looked_up(const uint8_t* table, Bytes index) {
  typedef int8_t SignedBytes __attribute__((vector_size(sizeof(Bytes))));
  if constexpr (Chunks == 1) return in_chunk(table, index);
  else {
    const Bytes lower = looked_up<Chunks / 2>(table, index),
                upper = looked_up<Chunks / 2>(table + Chunks / 2 * CHUNK, index);
    return SignedBytes(Words(index) << (8 - bit_length(Chunks / 2 * CHUNK))) < 0 ? upper : lower;
  }
}

// Eight planes of bits, or after `transpose` the bytes that they spell: that of bit 8 b + j is byte b of part j.
struct Octet {
  Words parts[8];

  INLINE void transpose() { transpose_bits<8>(parts); }
  static INLINE u32 bits_of_part(int part) { return 0x01010101u << part; }
  INLINE uint8_t of_replica(int lane, int bit) const { return parts[bit % 8][lane] >> bit / 8 * 8; }
};

// An eighth of a tile with a byte a spin, which is a `Words` for each site. Byte b is quarter b of a `Wide`.
class Eighths {
 public:
  void read(Tile& tile) {
    codes.resize(8 * (sites = tile.sites));
    for (int site = 0; site < sites; site++) {
      Octet octet;
      for (int plane = 0; plane < 8; plane++) octet.parts[plane] = plane < tile.planes ? tile.at(site, plane) : Words{};
      octet.transpose();
      for (int part = 0; part < 8; part++) (*this)[part][site] = octet.parts[part];
    }
  }
  void write(Tile& tile) {
    for (int site = 0; site < sites; site++) {
      Octet octet;
      for (int part = 0; part < 8; part++) octet.parts[part] = (*this)[part][site];
      octet.transpose();
      for (int plane = 0; plane < tile.planes; plane++) tile.at(site, plane) = octet.parts[plane];
    }
  }
  INLINE Words* operator[](int part) { return &codes[part * sites]; }

 private:
  int64_t sites = 0;
  std::vector<Words> codes;
};
