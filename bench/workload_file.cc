#include "bench/workload_file.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <map>

#include "bench/properties.h"
#include "common/files.h"
#include "common/number_text.h"

namespace leasekv::bench {
namespace {

// YCSB's properties that change nothing here: a record is one value, scans and the hotspot
// distribution are refused, and the report has one form.
constexpr auto kWithoutEffect =
    std::to_array<std::string_view>({"columnfamily",
                                     "core_workload_insertion_retry_interval",
                                     "core_workload_insertion_retry_limit",
                                     "db",
                                     "discardscannedrecord",
                                     "exporter",
                                     "exportfile",
                                     "fieldlengthhistogram",
                                     "fieldnameprefix",
                                     "histogram.buckets",
                                     "hotspotdatafraction",
                                     "hotspotopnfraction",
                                     "latencytrackederrors",
                                     "maxscanlength",
                                     "maxscanrate",
                                     "measurementtype",
                                     "minfieldlength",
                                     "minscanlength",
                                     "readallfields",
                                     "readallfieldsbyname",
                                     "reportlatencyforeacherror",
                                     "scanlengthdistribution",
                                     "scanoptimelimit",
                                     "table",
                                     "timeseries.granularity",
                                     "writeallfields"});

// These also change nothing, but only the exact name is recognised. They are too short, or too like
// a database binding's properties, for a near match to mean a misspelling. Most are go-ycsb's.
constexpr auto kExactlyWithoutEffect = std::to_array<std::string_view>(
    {"command", "debug.pprof", "dotransactions", "dropdata", "exponential.frac",
     "exponential.percentile", "histogram.percentiles.export",
     "histogram.percentiles.export.filepath", "label", "measurement.interval",
     "measurement.output_file", "outputstyle", "silence", "status", "verbose"});
constexpr std::string_view kBatchSize = "batch.size";

using Setter = std::function<Status(std::string_view value)>;

// As in Java, a number may have a plus sign.
template <typename Number>
bool ParseInto(std::string_view text, Number* field) {
  if (text.starts_with('+')) text.remove_prefix(1);
  const std::optional<Number> number = ParseNumber<Number>(text);
  if (number) *field = *number;
  return number.has_value();
}

Setter Whole(uint64_t* field, uint64_t least, uint64_t most) {
  return [=](std::string_view value) -> Status {
    if (ParseInto(value, field) && *field >= least && *field <= most) return {};
    return Error(Code::kInvalidArgument, "use a whole number from ", least, " to ", most);
  };
}

Setter NotNegative(double* field) {
  return [=](std::string_view value) -> Status {
    if (ParseInto(value, field) && *field >= 0 && std::isfinite(*field)) return {};
    return Error(Code::kInvalidArgument, "use a number that is not negative, such as 0.5");
  };
}

template <typename T>
Setter OneOf(T* field, std::map<std::string, T> choices) {
  return [field, choices = std::move(choices)](std::string_view value) -> Status {
    if (const auto choice = choices.find(Lowercase(value)); choice != choices.end()) {
      *field = choice->second;
      return {};
    }
    std::string names;
    for (const auto& choice : choices) names += StrCat(names.empty() ? "" : ", ", choice.first);
    return Error(Code::kInvalidArgument, "not supported; use one of ", names);
  };
}

// go-ycsb takes all of these.
Setter Boolean(bool* field) {
  return OneOf(field, {{"true", true},
                       {"yes", true},
                       {"on", true},
                       {"1", true},
                       {"false", false},
                       {"no", false},
                       {"off", false},
                       {"0", false}});
}

Setter InSeconds(Duration* field, Duration most) {
  return [=](std::string_view value) -> Status {
    double seconds = 0;
    if (!ParseInto(value, &seconds) || !(seconds >= 0 && seconds <= Seconds(most))) {
      return Error(Code::kInvalidArgument, "use a number of seconds from 0 to ", most / 1s);
    }
    *field = std::chrono::ceil<Duration>(std::chrono::duration<double>(seconds));
    return {};
  };
}

Setter Only(std::string_view supported) {
  return [=](std::string_view value) -> Status {
    if (Lowercase(value) == supported) return {};
    return Error(Code::kInvalidArgument, "not supported; use ", supported);
  };
}

Status CheckWorkloadClass(std::string_view value) {
  if (value.substr(value.rfind('.') + 1) == "CoreWorkload" || value == "core") return {};
  return Error(Code::kInvalidArgument,
               "not supported; use core or site.ycsb.workloads.CoreWorkload");
}

Status CheckNoScans(std::string_view value) {
  double proportion = 0;
  LEASEKV_RETURN_IF_ERROR(NotNegative(&proportion)(value));
  return proportion > 0 ? RefuseScans("this workload") : Status();
}

// A workload, and the properties that only make sense together.
struct ParsedFile {
  Workload workload;
  uint64_t field_count = 10;
  uint64_t field_bytes = 100;
  uint64_t insert_count = 0;
  uint64_t seconds = 0;
};

std::map<std::string, Setter> SettersFor(ParsedFile& parsed) {
  constexpr uint64_t kMaxSeconds = 1'000'000'000;
  Workload& workload = parsed.workload;
  return {
      {"workload", CheckWorkloadClass},
      {"recordcount", Whole(&workload.records, 1, kMaxRecords)},
      {"operationcount", Whole(&workload.operations, 0, kUnlimited)},
      {"fieldcount", Whole(&parsed.field_count, 0, kMaxValueBytes)},
      {"fieldlength", Whole(&parsed.field_bytes, 0, kMaxValueBytes)},
      {"fieldlengthdistribution", Only("constant")},
      {"readproportion", NotNegative(&workload.mix.read)},
      {"updateproportion", NotNegative(&workload.mix.update)},
      {"insertproportion", NotNegative(&workload.mix.insert)},
      {"readmodifywriteproportion", NotNegative(&workload.mix.read_modify_write)},
      {"deleteproportion", NotNegative(&workload.mix.remove)},
      {"scanproportion", CheckNoScans},
      {"requestdistribution", OneOf(&workload.distribution, {{"zipfian", Distribution::kYcsb},
                                                             {"uniform", Distribution::kUniform},
                                                             {"latest", Distribution::kLatest}})},
      {"insertorder", OneOf(&workload.key_format.hashed, {{"hashed", true}, {"ordered", false}})},
      {"zeropadding", Whole(&workload.key_format.min_digits, 1, RecordKey::kMaxDigits)},
      {"insertstart", Only("0")},
      {"insertcount", Whole(&parsed.insert_count, 1, kMaxRecords)},
      {"dataintegrity", Boolean(&workload.verify)},
      {"keyprefix", Only("user")},
      {"ttlseconds", InSeconds(&workload.ttl, proto::kMaxTtl)},
      {"fillmisses", Boolean(&workload.fill_misses)},
      {"warmuptime", InSeconds(&workload.warmup_time, std::chrono::seconds(kMaxSeconds))},
      {std::string(kBatchSize), Whole(&workload.depth, 1, kMaxDepth)},
      {"threadcount", Whole(&workload.threads, 1, kMaxThreads)},
      {"target", NotNegative(&workload.rate)},
      {"maxexecutiontime", Whole(&parsed.seconds, 0, kMaxSeconds)},
  };
}

Status Refuse(const Property& property, std::string_view why) {
  return Error(Code::kInvalidArgument, "line ", property.line, ": ",
               Quote(StrCat(property.name, "=", property.value)), ": ", why);
}

// Checks the properties against each other. An error names the last line that is involved.
Result<Workload> Finish(const ParsedFile& parsed, const std::vector<Property>& properties) {
  const auto refuse_last = [&](std::string_view name_part, std::string_view why) {
    const auto last = std::find_if(properties.rbegin(), properties.rend(), [&](const auto& each) {
      return each.name.find(name_part) != std::string::npos;
    });
    return Refuse(*last, why);
  };
  Workload workload = parsed.workload;
  workload.value_bytes = parsed.field_count * parsed.field_bytes;
  workload.duration = std::chrono::seconds(parsed.seconds);
  if (workload.operations == 0) workload.operations = kUnlimited;

  if (workload.value_bytes > kMaxValueBytes) {
    return refuse_last("field", "fieldcount x fieldlength is over 1GiB; lower one of them");
  }
  if (!std::isnormal(workload.mix.total())) {
    return refuse_last("proportion", "the proportions leave nothing to do; make them add up to 1");
  }
  if (parsed.insert_count != 0 && parsed.insert_count != workload.records) {
    return refuse_last("insertcount", "loading a part is not supported; make it recordcount");
  }
  return workload;
}

}  // namespace

Result<Workload> ParseWorkload(std::string_view text, std::vector<std::string>* warnings) {
  ParsedFile parsed;
  const std::map<std::string, Setter> setters = SettersFor(parsed);
  std::vector<std::string> known(kWithoutEffect.begin(), kWithoutEffect.end());
  for (const auto& setter : setters) known.push_back(setter.first);
  std::erase(known, kBatchSize);  // Several bindings have a batchsize of their own.

  const std::vector<Property> properties = ParseProperties(text);
  bool sets_something = false;
  for (const Property& property : properties) {
    if (std::ranges::count(kExactlyWithoutEffect, property.name) > 0) continue;
    if (const auto setter = setters.find(property.name); setter != setters.end()) {
      const Status status = setter->second(property.value);
      if (!status.ok()) return Refuse(property, status.message());
      sets_something = true;
    } else if (const std::string nearest = Nearest(Lowercase(property.name), known);
               nearest.empty()) {
      warnings->push_back(
          StrCat("line ", property.line, ": ignoring the unknown property ", Quote(property.name)));
    } else if (nearest != property.name) {
      return Refuse(property, StrCat("unknown property; did you mean ", nearest, "?"));
    }
  }
  if (!sets_something) {
    return Error(Code::kInvalidArgument,
                 "sets no workload property; it needs lines such as readproportion=0.95");
  }
  return Finish(parsed, properties);
}

Result<Workload> LoadWorkload(const std::string& name, std::vector<std::string>* warnings) {
  if (name.size() == 1) return CoreWorkload(Lowercase(name)[0]);
  LEASEKV_ASSIGN_OR_RETURN(const std::string text, ReadTextFile(name));
  Result<Workload> workload = ParseWorkload(text, warnings);
  if (workload.ok()) return workload;
  return Error(workload.status().code(), Quote(name), " ", workload.status().message());
}

}  // namespace leasekv::bench
