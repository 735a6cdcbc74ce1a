// Reading a trace's operations, TTLs, times and counts.

#include "model/trace/trace.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv::model {
namespace {

using testing::HasSubstr;

// "op key:size+ttl@time," for each request, in milliseconds; or the error.
std::string OperationsIn(const std::string& content, TraceOptions options = {}) {
  constexpr std::array kNames = {"fill", "get", "set", "add", "replace", "append", "delete"};
  if (options.value_size == 1) options.value_size.reset();
  const TempFile file(content);
  const auto trace = OpenTrace(file.path(), options);
  if (!trace.ok()) return trace.status().ToString();
  std::string text;
  while (true) {
    const auto batch = (*trace)->Next();
    if (!batch.ok()) return batch.status().ToString();
    if (batch->empty()) return text;
    for (const Request& request : *batch) {
      text += StrCat(kNames[static_cast<int>(request.op)], " ", request.key, ":", request.size);
      if (request.ttl > 0ns) text += StrCat("+", request.ttl / 1ms);
      text += request.time ? StrCat("@", *request.time / 1ms, ",") : ",";
    }
  }
}

TEST(TraceOperations, Twitters) {
  const std::string trace =
      "50,7,2,0,1,get,0\n50,7,2,10,1,set,60\n51,7,2,20,1,add,5\n51,7,2,30,1,cas,5\n"
      "50,7,2,4,1,prepend,0\n52,7,2,1,1,incr,0\n53,7,2,34,1,gets,0\n54,7,2,0,1,delete,0\n";
  const char* expected =
      "get 7:2@0,set 7:12+60000@0,add 7:22+5000@1000,replace 7:32+5000@1000,append 7:4@1000,"
      "append 7:0@2000,get 7:36@3000,delete 7:1@4000,";
  EXPECT_EQ(OperationsIn(trace), expected);
  EXPECT_EQ(OperationsIn(trace, {.key_column = "2"}), expected);
  EXPECT_EQ(OperationsIn("timestamp,anonymized key,key size,value size,client id,operation,TTL\n" +
                         trace),
            expected);
  EXPECT_EQ(OperationsIn(trace, {.reads_only = true}), "get 7:2,add 7:12,fill 7:36,");
  EXPECT_THAT(OperationsIn(trace, {.value_size = 9}), HasSubstr("append 7:0@1000,"));
}

TEST(TraceOperations, CacheLibsInBothLayouts) {
  EXPECT_EQ(OperationsIn("key,op,size,op_count,key_size\n7,SET,80,1,20\n7,GET,80,2,20\n"
                         "8,GET,0,0,20\n7,DELETE,0,1,20\n"),
            "set 7:100,get 7:100,get 7:100,delete 7:1,");
  EXPECT_EQ(
      OperationsIn("op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase\n"
                   "600000000,7,20,GET_LEASE,2,0,0,0,5,6\n"
                   "600000002,7,20,SET_LEASE,1,80,0,9,5,6\n"),
      "get 7:20@0,get 7:20@0,set 7:100+9000@2000,");
  const std::string many = OperationsIn("key,size,op_count\n7,1,10000\n8,1,1\n");
  EXPECT_EQ(std::count(many.begin(), many.end(), '7'), 10'000);
  EXPECT_THAT(many, testing::EndsWith("fill 8:1,"));
}

TEST(TraceOperations, APlainTableHoweverItWasSaved) {
  for (const char* content : {
           "time,op,key,size,ttl\n0.5,set,7,1137,2.5\n2,get,7,,\n",
           "Time (s);Operation;Key;Size;TTL (s)\n0,5;SET;7;1,137E+03;2,5\n2;GET;7;;0\n",
           "timestamp_ms,cmd,key,size,ttlMs\n1700000000000,put,7,1.137E+03,2500\n1700000001500,"
           "read,7,0,0\n",
           "ts,op,key,size,ttl\n1700000000.1,write,7,1137.0,2.5\n1700000001.6,get,7,0,0.0\n",
       }) {
    EXPECT_EQ(OperationsIn(content), "set 7:1137+2500@0,get 7:1@1500,") << content;
  }
  EXPECT_EQ(OperationsIn("1,set,7,10,2,2\n3,get,7,10,0,1\n", {.key_column = "3",
                                                              .size_column = "4",
                                                              .op_column = "2",
                                                              .ttl_column = "5",
                                                              .time_column = "1",
                                                              .count_column = "6"}),
            "set 7:10+2000@0,set 7:10+2000@0,get 7:10@2000,");
}

TEST(TraceOperations, ADisksOperationsAreAllReads) {
  EXPECT_EQ(OperationsIn("op,size,key\n2a,512,7\n28,512,7\n"), "fill 7:512,fill 7:512,");
  EXPECT_EQ(OperationsIn("op,size,lba\nWrite,512,7\nRead,512,7\n"), "fill 7:512,fill 7:512,");
}

TEST(TraceOperations, MissesAreFilledUnlessTheTraceStoresValues) {
  const std::string header = "op,key,size\n";
  EXPECT_EQ(OperationsIn(header + "get,7,1\ndelete,7,\n"), "fill 7:1,delete 7:1,");
  EXPECT_EQ(OperationsIn(header + "get,7,1\nadd,7,1\n"), "get 7:1,add 7:1,");
  EXPECT_EQ(OperationsIn(header + "get,7,1\nset,7,1\n", {.fill = "yes"}), "fill 7:1,set 7:1,");
  EXPECT_EQ(OperationsIn(header + "get,7,1\nset,7,1\n", {.op_column = "none"}),
            "fill 7:1,fill 7:1,");
  EXPECT_EQ(OperationsIn("key,size\n7,1\n", {.fill = "no"}), "get 7:1,");
}

TEST(TraceOperations, AReadWithNoValueSizeDoesNotFill) {
  const std::string trace =
      "key,op,size,op_count,key_size\n7,GET,0,1,20\n7,SET,80,2,20\n7,SET,90,1,20\n7,GET,90,1,20\n";
  EXPECT_EQ(OperationsIn(trace, {.reads_only = true}), "get 7:20,add 7:100,fill 7:110,");
  EXPECT_EQ(OperationsIn(trace, {.fill = "no", .reads_only = true}), "get 7:20,get 7:110,");
  EXPECT_EQ(OperationsIn(trace, {.fill = "yes"}),
            "get 7:20,set 7:100,set 7:100,set 7:110,fill 7:110,");
  EXPECT_THAT(OperationsIn(trace, {.op_column = "none"}), testing::StartsWith("get 7:20,fill"));
  EXPECT_EQ(OperationsIn("op,key,size\nget,7,\nget,7,5\n"), "get 7:1,fill 7:5,");
  EXPECT_EQ(OperationsIn("op,key,size\nget,7,\nset,7,5\n", {.reads_only = true, .value_size = 9}),
            "fill 7:9,");
}

TEST(TraceOperations, ALateSetIsFoundInAFileAndRefusedInAPipe) {
  const std::string trace =
      StrCat("op,key,size,op_count\nget,7,1,", kFillLookAhead, "\nset,7,1,1\n");
  EXPECT_EQ(OperationsIn(trace).substr(0, 8), "get 7:1,");
  Process piped({"leasekv-model", "simulate", "--trace=-", "--capacity=1"}, {.input = trace});
  EXPECT_EQ(piped.Wait(), 2);
  EXPECT_THAT(piped.errors(), HasSubstr("give --fill=no or --fill=yes"));
}

TEST(TraceOperations, RefusesWhatItCouldMisread) {
  const std::pair<const char*, const char*> cases[] = {
      {"0,scan,7,1,0,1", "line 3: 'scan' in column 2 is not an operation"},
      {"0,set,7,,0,1", "'' in column 4 is not a size"},
      {"0,set,7,1.5E+00,0,1", "is not a size"},
      {"0,set,7,1,-1,1", "'-1' in column 5 is not a TTL"},
      {"0,set,7,1,3.600,1", "'3.600' in column 5 is not a TTL"},
      {"noon,set,7,1,0,1", "'noon' in column 1 is not a time"},
      {"1700000000000,set,7,1,0,1", "name the column time_ms"},
      {"0,set,7,1,0,1", "sort the rows by time"},
      {"9000,set,7,1,0,", "is not a number of requests"},
  };
  for (const auto& [row, message] : cases) {
    EXPECT_THAT(OperationsIn(StrCat("time,op,key,size,ttl,op_count\n9000,get,7,1,0,1\n", row)),
                HasSubstr(message));
  }
  EXPECT_THAT(OperationsIn("key,size\n7,1\n", {.reads_only = true}), HasSubstr("--op_column"));
  EXPECT_THAT(OperationsIn("key,size\n7,1\n", {.needs_times = true}), HasSubstr("--time_column"));
  EXPECT_THAT(OperationsIn("key,size\n7,1\n", {.fill = "maybe"}), HasSubstr("--fill takes"));
}

}  // namespace
}  // namespace leasekv::model
