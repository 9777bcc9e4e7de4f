// How XLA calls a handler. This uses XLA's C interface, because its C++ header alone takes seconds to compile.
#pragma once

#include "arguments.h"
#include "xla/ffi/api/c_api.h"

// The buffers of a call, the results first. Axes before an array's own come from vmap, and broadcast.
class Buffers {
 public:
  int64_t runs = 1;

  // The only attribute lists each buffer's name and its own number of axes: "parents:1 beta:0 ".
  // With "*" in place of the number, the handler gets all runs' entries as one vector.
  RARE explicit Buffers(const XLA_FFI_CallFrame& frame) {
    require(frame.attrs.size == 1 && frame.attrs.types[0] == XLA_FFI_AttrType_STRING && frame.rets.size, "no names");
    const auto* text = static_cast<const XLA_FFI_ByteSpan*>(frame.attrs.attrs[0]);
    std::string_view names(text->ptr, text->len);
    for (int64_t i = 0; i < frame.rets.size + frame.args.size; i++) {
      void* const given = i < frame.rets.size ? frame.rets.rets[i] : frame.args.args[i - frame.rets.size];
      const size_t colon = names.find(':');
      require(colon < names.size() && colon + 3 <= names.size(), "too few names");
      add(*static_cast<const XLA_FFI_Buffer*>(given), names.substr(0, colon), names[colon + 1]);
      names.remove_prefix(colon + 3);
    }
    for (int axis = 0; axis < batch_axes; axis++) runs *= shapes[0][axis];
  }

  RARE std::vector<Arguments::Array> of_run(int64_t run) const {
    std::vector<Arguments::Array> found = arrays;
    for (size_t i = 0; i < found.size(); i++) {
      int64_t stride = found[i].bytes(), rest = run;
      for (int axis = batch_axes - 1; axis >= 0; stride *= shapes[i][axis], rest /= shapes[0][axis], axis--)
        found[i].data += rest % shapes[0][axis] % shapes[i][axis] * stride;
    }
    return found;
  }

 private:
  std::vector<Arguments::Array> arrays;
  std::vector<const int64_t*> shapes;
  int batch_axes = 0;

  static int item_bytes(XLA_FFI_DataType type) {
    if (type == XLA_FFI_DataType_PRED || type == XLA_FFI_DataType_S8 || type == XLA_FFI_DataType_U8) return 1;
    if (type == XLA_FFI_DataType_S32 || type == XLA_FFI_DataType_U32 || type == XLA_FFI_DataType_F32) return 4;
    require(type == XLA_FFI_DataType_S64 || type == XLA_FFI_DataType_F64, "an unknown type");
    return 8;
  }

  void add(const XLA_FFI_Buffer& buffer, std::string_view name, char own_axes) {
    const int first = own_axes == '*' ? 0 : buffer.rank - (own_axes - '0');
    if (arrays.empty()) batch_axes = first;
    require(first >= 0 && first == batch_axes, "batches of different ranks");
    shapes.push_back(buffer.dims);
    for (int axis = 0; axis < first; axis++)
      require(buffer.dims[axis] == 1 || buffer.dims[axis] == shapes[0][axis], "batches of different sizes");
    int64_t rows = 1, columns = 1;
    for (int axis = first; axis < buffer.rank; axis++)
      (axis == first || own_axes == '*' ? rows : columns) *= buffer.dims[axis];
    const bool is_real = buffer.dtype == XLA_FFI_DataType_F32 || buffer.dtype == XLA_FFI_DataType_F64;
    arrays.push_back({name, static_cast<char*>(buffer.data), rows, columns, item_bytes(buffer.dtype), is_real});
  }
};

// Answers XLA's question for the version, or else gives the buffers to `work`. An exception becomes XLA's error.
RARE inline XLA_FFI_Error* handled(XLA_FFI_CallFrame* frame, void (*work)(const XLA_FFI_CallFrame&, const Buffers&)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata& metadata = *reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata.api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata.traits = 0;
    return nullptr;
  }
  try {
    work(*frame, Buffers(*frame));
    return nullptr;
  } catch (const std::exception& error) {
    XLA_FFI_Error_Create_Args described{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, error.what(),
                                        XLA_FFI_Error_Code_INVALID_ARGUMENT};
    return frame->api->XLA_FFI_Error_Create(&described);
  }
}

template <void (*Function)(const Arguments&)> void run_by_run(const XLA_FFI_CallFrame&, const Buffers& buffers) {
  for (int64_t run = 0; run < buffers.runs; run++) Function(Arguments(buffers.of_run(run)));
}

#define HANDLER(name, ...) \
  EXPORTED XLA_FFI_Error* pajax_##name(XLA_FFI_CallFrame* frame) { return handled(frame, __VA_ARGS__); }
