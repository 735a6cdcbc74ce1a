add_library(leasekv_sim STATIC
  caller.cc caller_pairs.cc caller_redis.cc client_process.cc cluster.cc disk.cc etcd.cc
  event_client.cc fiber.cc host.cc ledger.cc line.cc member.cc memcached_client.cc
  memcached_dialects.cc plan.cc redis_client.cc scheduler.cc server_process.cc simulation.cc
  stream_client.cc stream_port.cc wire.cc wire_channel.cc)
target_link_libraries(leasekv_sim PUBLIC leasekv_client leasekv_server leasekv_history)

add_library(leasekv_sim_main OBJECT main.cc)
target_link_libraries(leasekv_sim_main PUBLIC leasekv_sim leasekv_program)

add_executable(leasekv-sim)
target_link_libraries(leasekv-sim PRIVATE leasekv_sim_main)

leasekv_add_test(replay_test SOURCES replay_test.cc LIBRARIES leasekv_sim)

if(LEASEKV_SANITIZE)
  set(seeds 200)
else()
  set(seeds 600)
endif()
add_test(NAME Simulation.Seeds COMMAND leasekv-sim --seeds=${seeds})
set_tests_properties(Simulation.Seeds PROPERTIES TIMEOUT 300)

if(LEASEKV_SANITIZE)
  return()
endif()

# Shows that the simulation can fail. A copy of `source` with `from` replaced by `to` is linked in
# ahead of the libraries, and the result must report a consistency violation. The build fails unless
# `from` occurs exactly once, or as often as a fifth argument says.
function(leasekv_plant_fault name source from to)
  set(mutant ${CMAKE_CURRENT_BINARY_DIR}/${name}.cc)
  set(script ${CMAKE_CURRENT_SOURCE_DIR}/mutate.cmake)
  add_custom_command(OUTPUT ${mutant} DEPENDS ${PROJECT_SOURCE_DIR}/${source} ${script} VERBATIM
    COMMAND ${CMAKE_COMMAND} -DSOURCE=${PROJECT_SOURCE_DIR}/${source} -DOUTPUT=${mutant}
            -DFROM=${from} -DTO=${to} -DTIMES=${ARGN} -P ${script})
  add_executable(leasekv-sim-${name} ${mutant})
  target_link_libraries(leasekv-sim-${name} PRIVATE leasekv_sim_main)
  # Wrong on purpose, so neither the compiler nor the linter should judge it.
  target_compile_options(leasekv-sim-${name} PRIVATE -w)
  set_target_properties(leasekv-sim-${name} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
  add_test(NAME Simulation.Catches.${name} COMMAND leasekv-sim-${name} --seeds=10000)
  set_tests_properties(Simulation.Catches.${name} PROPERTIES
    PASS_REGULAR_EXPRESSION "^consistency violation" TIMEOUT 300)
endfunction()

leasekv_plant_fault(no_recall server/engine/pipeline.cc "!locked_.RecallReadLeases()" "false")
leasekv_plant_fault(term_from_reply client/cache/lease_keeper.cc
  "asked.sent_at + term" "clock_.Now() + term")
leasekv_plant_fault(close_ends_leases server/net/connection_runner.cc
  "origin_.mailbox->Close()" "origin_.mailbox->ReleaseAll(), origin_.mailbox->Close()")
leasekv_plant_fault(seal_before_index server/store/store.cc
  "attributes.ApplyTo(records_.header(reserved))"
  "attributes.ApplyTo(records_.header(reserved)), Seal(reserved, WriteChecksums(records_.value(reserved)))")
leasekv_plant_fault(no_checksum client/core/reader.cc "header.seal != seal" "header.seal == 0")
leasekv_plant_fault(overflow_unchecked client/core/reader.cc
  "block.seal != block.Checksum(" "0 == block.Checksum(")
leasekv_plant_fault(no_silence server/engine/engine.cc
  "IsSilentAt(now)" "false" 2)
leasekv_plant_fault(no_drift_margin client/cache/lease_keeper.cc "proto::SafePartOf(" "Duration(")
leasekv_plant_fault(stale_load server/engine/disk_jobs.cc "key->load.get() == &job" "true")
leasekv_plant_fault(answer_before_sync server/engine/disk_jobs.cc
  "!state.job->done" "!state.job->done && !state.owns_job")
leasekv_plant_fault(miss_without_asking server/engine/engine.cc
  "store.MarkIncomplete(bucket)" "store.record_count()")
leasekv_plant_fault(write_keeps_disk_copy server/engine/disk_cache_backing.cc
  "committed->state == Committed::State::kVisible" "false")
leasekv_plant_fault(lease_during_commit server/engine/engine.cc
  "partition.on_disk.IsBeingWritten(hash)" "false")
leasekv_plant_fault(no_fence server/cluster/membership.cc
  "proto::SafePartOf(times_.lease)" "100 * times_.lease")
leasekv_plant_fault(takeover_without_wait server/cluster/failure_detector.cc
  "now + challenge.term" "now")
leasekv_plant_fault(takeover_without_compare server/cluster/failure_detector.cc
  "registry_.Remove(pending.challenge)" "Result<bool>(registry_.Leave(member).ok())")
leasekv_plant_fault(any_list server/engine/pipeline.cc "!admitted.ok()" "false")
leasekv_plant_fault(list_change_keeps_records client/cluster/fixed_list.cc "!server.durable)" "false)")
leasekv_plant_fault(trust_under_any_list server/net/native_codec.cc
  "engine.list().MayRead(origin.list_id)" "true")
leasekv_plant_fault(counter_stands_still server/engine/change.cc "*number + amount" "*number")
leasekv_plant_fault(append_at_the_front server/engine/change.cc
  "Kind::kPrepend) std::swap" "Kind::kAppend) std::swap")
leasekv_plant_fault(memcached_ignores_cas server/net/memcached/translate.cc
  "(line.version) return Op::kCompareAndSet" "(false) return Op::kCompareAndSet")
leasekv_plant_fault(forwarding_hides_failure server/net/forwarder.cc
  "co_return call.status" "co_return code == Code::kAlreadyExists ? Status() : call.status")
leasekv_plant_fault(reply_out_of_order server/net/connection_runner.cc
  "ordered_.empty() && !goes_elsewhere" "!goes_elsewhere")
leasekv_plant_fault(write_sent_twice client/core/routing.cc
  "call.state == Call::State::kSent && call.command.writes()" "false" 2)
leasekv_plant_fault(handover_without_recall server/engine/handover.cc
  "!partition->holders.Recall(hash, nullptr, claim, now)" "false")
leasekv_plant_fault(rejoin_with_old_values server/cluster/shard_manager.cc
  "engine_.Advance(flush, engine_.Now())" "Progress::kDone")
leasekv_plant_fault(restart_ignores_read_leases server/engine/engine.cc
  "std::max(former_leases_end_, " "std::max(made_at_, ")
leasekv_plant_fault(goodbye_with_a_write_queued server/net/connection_runner.cc
  "has_begun || parked_.has_queued_write()" "false")
leasekv_plant_fault(restart_opens_emptied_shards server/cluster/shard_manager.cc
  "if (duty.progress != Duty::Progress::kHeld) continue" "")
set(first "copies.front()")
set(first_hash "${first}.store().WriteChecksums(${first}.store().records().value(${first}.block))")
leasekv_plant_fault(transaction_seals_early server/engine/edits.cc "copy.store().Link("
  "&copy == &${first} ? void() : ${first}.store().Seal(${first}.block, ${first_hash}), copy.store().Link(")
leasekv_plant_fault(transaction_without_recall server/engine/transaction.cc
  "!RecallReadLeases()" "false")
leasekv_plant_fault(transaction_in_two_syncs server/engine/disk_jobs.cc "disk_.Commit(writes)"
  "(disk_.Commit({writes.data(), writes.size() - 1}), disk_.Dispatch(), disk_.Commit({&writes.back(), 1}))")
leasekv_plant_fault(watch_ignores_stamp server/engine/change.cc
  "StampOf(current) == command.version" "true")
