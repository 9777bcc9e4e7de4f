// Shares the tiles of all runs of a call among XLA's threads.
#pragma once
#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <optional>
#include <utility>

#include "calls.h"

// A helper may start only after the call has ended. It then finds no task, and touches no buffer.
template <class Worker> struct Tasks {
  const Buffers* buffers;
  int64_t tiles_a_run, count, finished = 0;
  std::atomic<int64_t> next{0};
  std::mutex mutex;
  std::condition_variable changed;
  std::string failure;

  void work() {
    std::optional<Worker> worker;
    std::string message;
    int64_t done = 0;
    for (int64_t task, run = -1; (task = next++) < count; done++) try {
        if (!message.empty()) continue;
        if (std::exchange(run, task / tiles_a_run) != task / tiles_a_run)
          worker.emplace(Arguments(buffers->of_run(run)));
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

// Whether a request to XLA has worked. Without its threads, the caller's own does all the work.
inline bool succeeded(const XLA_FFI_CallFrame& frame, XLA_FFI_Error* error) {
  XLA_FFI_Error_Destroy_Args unwanted{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  if (error) frame.api->XLA_FFI_Error_Destroy(&unwanted);
  return !error;
}

template <class Worker> void tile_by_tile(const XLA_FFI_CallFrame& frame, const Buffers& buffers) {
  using Shared = std::shared_ptr<Tasks<Worker>>;
  if (!buffers.runs) return;
  const Shared tasks = std::make_shared<Tasks<Worker>>();
  tasks->buffers = &buffers;
  tasks->tiles_a_run = (buffers.of_run(0)[0].rows + Worker::REPLICAS - 1) / Worker::REPLICAS;
  tasks->count = tasks->tiles_a_run * buffers.runs;

  int64_t threads = 1;
  XLA_FFI_ThreadPool_NumThreads_Args question{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr, frame.ctx,
                                              &threads};
  succeeded(frame, frame.api->XLA_FFI_ThreadPool_NumThreads(&question));
  for (int64_t helper = 1; helper < std::min(threads, tasks->count); helper++) {
    const auto help = [](void* own) { (*std::unique_ptr<Shared>(static_cast<Shared*>(own)))->work(); };
    Shared* const own = new Shared(tasks);
    XLA_FFI_ThreadPool_Schedule_Args request{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr, frame.ctx, help,
                                             own};
    if (!succeeded(frame, frame.api->XLA_FFI_ThreadPool_Schedule(&request))) delete own;
  }
  tasks->work();
  std::unique_lock lock(tasks->mutex);
  tasks->changed.wait(lock, [&] { return tasks->finished == tasks->count; });
  if (!tasks->failure.empty()) throw std::invalid_argument(tasks->failure);
}
