#include "bench/workload_file.h"

#include <gmock/gmock.h>
#include <unistd.h>

#include <cstdio>
#include <fstream>

#include "bench/properties.h"

namespace leasekv::bench {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::FieldsAre;
using testing::HasSubstr;

std::string ComplaintAbout(std::string_view text) {
  std::vector<std::string> warnings;
  return std::string(ParseWorkload(text, &warnings).status().message());
}

TEST(PropertiesTest, FollowsJavasSyntax) {
  EXPECT_THAT(
      ParseProperties("# comment \\\n"
                      "a=0\n"
                      "  ! comment\n"
                      "b : 2 \t\n"
                      "c 3\n"
                      "d = 4\\\n"
                      "    5\n"
                      "e\\:f=\\u0041\\\\\n"
                      "g\n"
                      "a==1\\"),
      ElementsAre(FieldsAre("b", "2", 4), FieldsAre("c", "3", 5), FieldsAre("d", "45", 6),
                  FieldsAre("e:f", "A\\", 8), FieldsAre("g", "", 9), FieldsAre("a", "=1", 10)));
}

TEST(WorkloadFileTest, ReadsAFileSavedOnWindows) {
  const std::string path = StrCat(testing::TempDir(), "workload-", getpid());
  std::ofstream(path) << "\xEF\xBB\xBFrecordcount=50\r\noperationcount=0\r\nmaxexecutiontime=3\r\n"
                         "workload=com.yahoo.ycsb.workloads.CoreWorkload\r\nreadallfields=true\r\n"
                         "fieldcount=3\r\nfieldlength=7\r\nreadproportion=.1\r\n"
                         "updateproportion=0.2\r\ninsertproportion=0.3\r\nscanproportion=0\r\n"
                         "readmodifywriteproportion=0.4\r\nrequestdistribution=zipfian \r\n"
                         "insertorder=ordered\r\nzeropadding=8\r\nthreadcount=2\r\ntarget=500\r\n"
                         "dataintegrity=TRUE\r\nredis.host=localhost\r\n";
  std::vector<std::string> warnings;
  const Result<Workload> workload = LoadWorkload(path, &warnings);
  std::remove(path.c_str());
  ASSERT_TRUE(workload.ok()) << workload.status().ToString();
  EXPECT_THAT(workload->mix, FieldsAre(0.1, 0.2, 0.3, 0.4, 0));
  EXPECT_THAT(workload->key_format, FieldsAre(false, 8));
  EXPECT_EQ(workload->distribution, Distribution::kYcsb);
  EXPECT_EQ(workload->records, 50);
  EXPECT_EQ(workload->value_bytes, 21);
  EXPECT_EQ(workload->operations, kUnlimited);
  EXPECT_EQ(workload->duration, 3s);
  EXPECT_EQ(workload->threads, 2);
  EXPECT_EQ(workload->rate, 500);
  EXPECT_TRUE(workload->verify);
  EXPECT_THAT(warnings, ElementsAre(AllOf(HasSubstr("line 19"), HasSubstr("redis.host"))));
}

TEST(WorkloadFileTest, ReadsGoYcsbsProperties) {
  std::vector<std::string> warnings;
  const Result<Workload> workload = ParseWorkload(
      "workload=core\nbatch.size=16\nwarmuptime=3\ndataintegrity=yes\nkeyprefix=user\n"
      "verbose=false\nsilence=true\ndropdata=false\nmeasurement.interval=10\noutputstyle=json\n"
      "measurement.output_file=raw.csv\nhistogram.percentiles.export=true\ndb.batchsize=9\n",
      &warnings);
  ASSERT_TRUE(workload.ok()) << workload.status().ToString();
  EXPECT_EQ(workload->depth, 16);
  EXPECT_EQ(workload->warmup_time, 3s);
  EXPECT_TRUE(workload->verify);
  EXPECT_THAT(warnings, ElementsAre(HasSubstr("db.batchsize")));
}

TEST(WorkloadFileTest, ReadsDeletesAndTtls) {
  std::vector<std::string> warnings;
  const Result<Workload> workload =
      ParseWorkload("deleteproportion=0.25\nttlseconds=1.5\nfillmisses=false", &warnings);
  ASSERT_TRUE(workload.ok()) << workload.status().ToString();
  EXPECT_EQ(workload->mix.remove, 0.25);
  EXPECT_EQ(workload->ttl, 1500ms);
  EXPECT_FALSE(workload->fill_misses);
}

TEST(WorkloadFileTest, NamesTheLineOfABadValue) {
  for (const std::string_view line :
       {"recordcount=1,000", "recordcount=0", "recordcount=", "operationcount=-1",
        "readproportion=0,5", "readproportion=nan", "readproportion=-1", "readproportion=1 # all",
        "requestdistribution=hotspot", "fieldlengthdistribution=uniform", "insertstart=5",
        "insertcount=5", "ttlseconds=-1", "ttlseconds=1e12", "batch.size=0", "keyprefix=mine",
        "fieldlength=200000000", "workload=site.ycsb.workloads.RestWorkload"}) {
    EXPECT_THAT(ComplaintAbout(StrCat("# one\nfieldcount=10\n", line, "\ntable=t")),
                AllOf(HasSubstr("line 3"), HasSubstr(line)));
  }
}

TEST(WorkloadFileTest, SuggestsTheNameForAMisspeltProperty) {
  EXPECT_THAT(ComplaintAbout("readproprtion=1"), HasSubstr("did you mean readproportion?"));
  EXPECT_THAT(ComplaintAbout("RECORDCOUNT=1"), HasSubstr("did you mean recordcount?"));
}

TEST(WorkloadFileTest, RefusesAFileWithNothingToDo) {
  EXPECT_THAT(ComplaintAbout("Dear reader,\n"), HasSubstr("no workload property"));
  EXPECT_THAT(ComplaintAbout("readproportion=0\nupdateproportion=0"), HasSubstr("nothing to do"));
}

TEST(WorkloadFileTest, RefusesScans) {
  const auto says_why = HasSubstr("needs ordered scans, which a hash index does not have");
  EXPECT_THAT(ComplaintAbout("scanproportion=0.01"), says_why);
  std::vector<std::string> warnings;
  EXPECT_THAT(LoadWorkload("E", &warnings).status().ToString(), says_why);
}

}  // namespace
}  // namespace leasekv::bench
