// The handlers that XLA calls. They share the tiles of all runs among its threads.
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>

#include "discrete.h"
#include "rotations.h"
#include "xla/ffi/api/ffi.h"

namespace {
namespace ffi = xla::ffi;

// The last two axes of a buffer are one run's. Those before them come from vmap, and broadcast.
Arguments::Arrays of_run(const std::vector<ffi::AnyBuffer>& buffers, std::string_view names, int64_t run) {
  Arguments::Arrays arrays;
  const auto whole = buffers[0].dimensions();
  for (const ffi::AnyBuffer& buffer : buffers) {
    const auto shape = buffer.dimensions();
    require(shape.size() == whole.size(), "arrays of different ranks");
    const int64_t rows = shape[shape.size() - 2], columns = shape.back(), bytes = ffi::ByteWidth(buffer.element_type());
    int64_t offset = 0, stride = rows * columns * bytes, rest = run;
    for (int axis = shape.size() - 3; axis >= 0; stride *= shape[axis], rest /= whole[axis], axis--) {
      require(shape[axis] == 1 || shape[axis] == whole[axis], "batches of different sizes");
      offset += rest % whole[axis] % shape[axis] * stride;
    }
    const bool is_real = buffer.element_type() == ffi::F32 || buffer.element_type() == ffi::F64;
    const std::string name(names.substr(0, names.find(' ')));
    names.remove_prefix(std::min(name.size() + 1, names.size()));
    arrays[name] = {static_cast<char*>(buffer.untyped_data()) + offset, rows, columns, bytes, is_real};
  }
  return arrays;
}

// A helper may start only after the call has ended. It then finds no task, and touches no buffer.
struct Tasks {
  std::vector<ffi::AnyBuffer> buffers;  // the results first
  std::string_view names;               // of the buffers, with spaces between them
  int64_t tiles_a_run, count, finished = 0;
  std::atomic<int64_t> next{0};
  std::mutex mutex;
  std::condition_variable changed;
  std::string failure;

  template <class Worker> void work() {
    std::optional<Worker> worker;
    std::string message;
    int64_t done = 0;
    for (int64_t task, run = -1; (task = next++) < count; done++) try {
        if (!message.empty()) continue;
        if (std::exchange(run, task / tiles_a_run) != task / tiles_a_run)
          worker.emplace(Arguments(of_run(buffers, names, run)));
        worker->advance(task % tiles_a_run);
      } catch (const std::exception& error) {
        message = error.what();
      }
    const std::lock_guard lock(mutex);
    finished += done;
    if (!message.empty()) failure = message;
    changed.notify_one();
  }
};

template <class Worker>
ffi::Error advance(ffi::ThreadPool pool, std::string_view names, ffi::RemainingArgs inputs,
                   ffi::RemainingRets outputs) {
  const auto tasks = std::make_shared<Tasks>();
  tasks->names = names;
  for (size_t i = 0; i < outputs.size(); i++) tasks->buffers.push_back(*outputs.get<ffi::AnyBuffer>(i).value());
  for (size_t i = 0; i < inputs.size(); i++) tasks->buffers.push_back(inputs.get<ffi::AnyBuffer>(i).value());
  if (!outputs.size() || tasks->buffers[0].dimensions().size() < 2) return ffi::Error::InvalidArgument("no population");
  const auto shape = tasks->buffers[0].dimensions();
  tasks->count = tasks->tiles_a_run = (shape[shape.size() - 2] + Worker::REPLICAS - 1) / Worker::REPLICAS;
  for (size_t axis = 0; axis + 2 < shape.size(); axis++) tasks->count *= shape[axis];

  for (int64_t helper = 1; helper < std::min(pool.num_threads(), tasks->count); helper++)
    pool.Schedule([tasks] { tasks->template work<Worker>(); });
  tasks->template work<Worker>();
  std::unique_lock lock(tasks->mutex);
  tasks->changed.wait(lock, [&] { return tasks->finished == tasks->count; });
  return tasks->failure.empty() ? ffi::Error::Success() : ffi::Error::InvalidArgument(tasks->failure);
}

auto binding() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attr<std::string_view>("names").RemainingArgs().RemainingRets();
}
}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(discrete, advance<DiscreteStep>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vectors_2, advance<VectorStep<2>>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vectors_3, advance<VectorStep<3>>, binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(vectors, advance<VectorStep<0>>, binding());
// For the check of the arithmetic, when the library is loaded.
extern "C" float checked_chance(float exponent) { return chance_of(Floats{} + exponent)[0]; }
#pragma GCC visibility pop
