#pragma once

// Gray and Cheriton, "Leases" (1989). Rates are per second and times are in seconds.

#include <optional>

namespace leasekv::model {

struct ReadLeaseSystem {
  double clients = 1;
  double read_rate = 0;  // Both rates are for one client.
  double write_rate = 0;
  double sharers = 0;  // The clients that hold a lease when a write comes.
  double term = 0;
  double propagation = 0;  // Of one message.
  double processing = 0;   // To send one message, or to receive one.
  double clock_uncertainty = 0;
};

struct ReadLeaseCosts {
  double effective_term = 0;  // What is left of the term for the client to use.
  double load = 0;            // Messages that the server handles in a second.
  double load_without = 0;
  std::optional<double> break_even_term;  // An effective term; none if leases never pay.
  double read_delay = 0;                  // The mean wait for a lease.
  double write_delay = 0;                 // The wait for the lease holders to approve.
  double mean_delay = 0;                  // Over reads and writes.
};

// The read rate must be above 0.
ReadLeaseCosts ReadLease(const ReadLeaseSystem& system);

}  // namespace leasekv::model
