#pragma once

#include <csignal>
#include <functional>
#include <system_error>
#include <thread>

#include "common/result.h"

namespace leasekv {

// Starts a library's thread with every signal blocked: they are the application's.
// `name` has up to 15 characters.
inline Result<std::thread> StartThread(const char* name, std::function<void()> run) {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  std::thread thread;
  int error = 0;
  try {
    thread = std::thread(std::move(run));
    pthread_setname_np(thread.native_handle(), name);
  } catch (const std::system_error& failure) {
    error = failure.code().value();
  }
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (error != 0) return SystemError(StrCat("start the thread ", name), error);
  return thread;
}

}  // namespace leasekv
