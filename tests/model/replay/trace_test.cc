#include "model/trace/trace.h"

#include <archive.h>
#include <archive_entry.h>

#include "common/bytes.h"
#include "common/random.h"
#include "tests/support/matchers.h"
#include "tests/support/process.h"

namespace leasekv::model {
namespace {

using namespace std::string_literals;
using testing::HasSubstr;

const TraceOptions kSized{.value_size = std::nullopt};

// "key:size " for each request, or the error.
std::string Drain(Result<std::unique_ptr<Trace>> trace) {
  if (!trace.ok()) return trace.status().ToString();
  std::string text;
  while (true) {
    const auto batch = (*trace)->Next();
    if (!batch.ok()) return batch.status().ToString();
    if (batch->empty()) return text;
    for (const Request& request : *batch) text += StrCat(request.key, ":", request.size, " ");
  }
}

std::string Read(const std::string& content, const TraceOptions& options = {}) {
  return Drain(OpenTrace(TempFile(content).path(), options));
}

std::string Utf16(std::string_view ascii, bool little_endian) {
  std::string wide;
  for (const char letter : ascii)
    wide += little_endian ? std::string{letter, 0} : std::string{0, letter};
  return wide;
}

template <int kFilter>
std::string Compress(const std::string& plain) {
  std::string packed(plain.size() + 1000, 0);
  size_t size = 0;
  archive* writer = archive_write_new();
  archive_entry* entry = archive_entry_new();
  archive_entry_set_filetype(entry, AE_IFREG);
  EXPECT_EQ(archive_write_add_filter(writer, kFilter), ARCHIVE_OK);
  archive_write_set_format_raw(writer);
  archive_write_set_options(writer, "compression-level=1");
  archive_write_open_memory(writer, packed.data(), packed.size(), &size);
  archive_write_header(writer, entry);
  archive_write_data(writer, plain.data(), plain.size());
  EXPECT_EQ(archive_write_free(writer), ARCHIVE_OK);
  archive_entry_free(entry);
  return packed.substr(0, size);
}

std::string Gzip(const std::string& plain) { return Compress<ARCHIVE_FILTER_GZIP>(plain); }
std::string Xz(const std::string& plain) { return Compress<ARCHIVE_FILTER_XZ>(plain); }
std::string Zstd(const std::string& plain) { return Compress<ARCHIVE_FILTER_ZSTD>(plain); }
std::string Bzip2(const std::string& plain) { return Compress<ARCHIVE_FILTER_BZIP2>(plain); }

std::string OracleRecord(uint64_t key, uint32_t size, int64_t next = -1, uint32_t time = 9) {
  return StrCat(BytesOf(time), BytesOf(key), BytesOf(size), BytesOf(next));
}

TEST(Trace, ReadsAKeyPerLineHoweverItWasSaved) {
  for (const std::string& content :
       {"7\n8\n7\n"s, "7\n8\n7"s, "7\r\n8\r\n7\r\n"s, "7\r8\r7\r"s,
        "\xEF\xBB\xBF"
        "7\n8\n7\n"s,
        "\n7\n\n \n8\n7\n\n"s, " 7\t\n8 \n7\n"s, "\"7\"\n\"8\"\n7\n"s, "7,\n8,\n7,\n"s,
        "key\n7\n8\n7\n"s, "Seite\n7\n8\n7\n"s, "key\n7\nkey\n8\n7\n"s, "# a note\n7\n8\n7\n"s,
        "My trace\n\nkey\n7\n8\n7\n"s}) {
    EXPECT_EQ(Read(content), "7:1 8:1 7:1 ") << Escape(content);
  }
}

TEST(Trace, ReadsCompressedPrompts) {
  for (const auto compress : {Gzip, Xz, Zstd, Bzip2}) {
    EXPECT_EQ(Read(compress(R"({"hash_ids": [7, 8]})")), "7:1 8:1 ");
  }
}

TEST(Trace, ComparesKeysAsText) {
  const std::string a = Read("a");
  EXPECT_EQ(Read("key\na\n\"a\"\n"), a + a);
  EXPECT_EQ(Read("key,note\n5\"a\"b,x\n"), Read("\"5\"\"a\"\"b\"\n"));
  EXPECT_NE(Read("007"), Read("7"));
  EXPECT_EQ(Read("a\nkey\n#tag\n"), a + Read("key", {.header = "no"}) + Read("#tag"));
  EXPECT_EQ(Read("key\na b,c\n"), Read("a b,c\n", {.trace_format = "keys"}));
  EXPECT_EQ(Read("user_id\na\n"), a);
  EXPECT_EQ(Read("name\na\n", {.header = "yes"}), a);
}

TEST(Trace, ReadsATableHoweverItWasSaved) {
  for (const char* content : {
           "time,key,size\n1,7,10\n2,8,20\n",
           "time\tkey\tsize\r\n1\t7\t10\r\n2\t8\t20",
           "time;key;size\n1,5;7;10\n2,5;8;20\n",
           "time|key|size\n1|7|10\n2|8|20\n",
           "time  key size\n   1    7   10\n   2    8   20\n",
           "\"Size\", \"Object ID\"\n\"10\", \"7\"\n20.0, 8\n",
           "id,lbn,size,\n1,7,10,\n,,,\n2,8,20\n",
           "sep=;\nkey;size\n7;10\n8;20\n",
           "Exported today,,\n\ntime,key,size\n1,7,10\n2,8,20\n",
           "# time,key,size\n1,7,10\n2,8,20\n",
           "key,size\n7,10\n\xEF\xBB\xBFkey,size\n8,20\n",
           "key,size,note\n7,10,\"a,\"\"b\"\"\nc\"\n8,20,\n",
           "key,key_size,value_size\n7,1,9\n8,2,18\n",
           "0,7,1,9,3,get,0\n1,8,2,18,3,set,60\n",
           "Cluster 1\n0,7,1,9,3,get,0,\n1,8,2,18,3,set,60,\n",
       }) {
    EXPECT_EQ(Read(content, kSized), "7:10 8:20 ") << Escape(content);
  }
}

TEST(Trace, ObeysOptions) {
  EXPECT_EQ(Read("a,b,c\n1,7,10\n", {.key_column = "B", .size_column = "c", .value_size = {}}),
            "7:10 ");
  EXPECT_EQ(
      Read("1:7:10\n", {.key_column = "2", .size_column = "3", .separator = ":", .value_size = {}}),
      "7:10 ");
  EXPECT_EQ(Read("a,b\n1,7\n", {.key_column = "2"}), "7:1 ");
  EXPECT_EQ(Read("key,size\n7,unknown\n", {.value_size = 50}), "7:50 ");
  EXPECT_EQ(Read("0,7,1,9,3,set,0\n1,8,1,9,3,gets,0\n", {.reads_only = true}), "8:1 ");
  EXPECT_EQ(Read("0,a,b,3,9,3,get,0\n"), Read("\"a,b\""));
}

TEST(Trace, RefusesWhatIsAmbiguousOrCutShort) {
  const std::pair<std::string, const char*> cases[] = {
      {"", "no requests"},
      {"key,size\n", "no requests"},
      {"7\n8\n", "no sizes; give --value_size"},
      {"1,7\n2,8\n", "line 1: '1,7' is not a header that names the key; give --key_column"},
      {"\na,b\n2,8\n", "line 2: no column of 'a, b' is known as the key"},
      {"key,lbn\n1,2\n", "columns 1 (key) and 2 (lbn) could both be the key"},
      {"1,2;3\n4,5;6\n", "line 1: both ',' and ';'"},
      {"key,size,op\r\n7,1,get\r\n\r\n8,2",
       "line 4: expected 3 columns but found 2; if the file is"},
      {"key,size\n7,1\n8,2,3\n", "line 3: expected 2 columns but found 3"},
      {"0,7,1,9,3,get,0\n1,8,2", "line 2: expected 7 columns"},
      {"key,size\n7,1\n\"8,2\n9,3\n", "line 3: a quote is never closed"},
      {"key,size\n7,1\n\"8\"x,2\n", "line 3: text follows a closing quote"},
      {"key,size\n,1\n", "line 2: the key is empty"},
      {"key,size\n7,1.000\n", "line 2: '1.000' in column 2 is not a size"},
      {"key,size\n1.66876E+11,1\n", "line 2: the key '1.66876E+11' was rounded"},
      {"key,size,op\n7,1,setex\n", "line 2: 'setex' in column 3 is not an operation"},
      {"key,size\n7,-1\n", "line 2: '-1'"},
      {"key,size\n7,4294967296\n", "below 4GiB"},
      {"key,size\n7,1\n8,1\n" + std::string(300'000, 'k'), "line 4: longer than 64KiB"},
      {"7\n8\n\0\0\0"s, "offset 4: a zero byte"},
      {"PK\x03\x04....", "unzip -p"},
  };
  for (const auto& [content, message] : cases)
    EXPECT_THAT(Read(content, kSized), HasSubstr(message));
  EXPECT_THAT(Read("key,size\n7,1\n", {.key_column = "kye"}), HasSubstr("is named 'kye'"));
  EXPECT_THAT(Read("1,7\n", {.key_column = "3"}), HasSubstr("from 1 to 2"));
  EXPECT_THAT(Read("7\n", {.trace_format = "xml"}), HasSubstr("--trace_format takes"));
  EXPECT_THAT(Drain(OpenTrace("/", {})), HasSubstr("directory"));
}

TEST(Trace, ReadsOracleGeneral) {
  // This time begins as a UTF-16 byte order mark does.
  const std::string records = OracleRecord(7, 10, 2, 0xFEFF) + OracleRecord(8, 0, INT64_MAX);
  EXPECT_EQ(Read(records, kSized), "7:10 8:1 ");
  EXPECT_EQ(Read(Zstd(records)), "7:1 8:1 ");
  EXPECT_THAT(Read(records.substr(0, 40)), HasSubstr("offset 24: truncated"));
  std::string many;
  for (int i = 0; i < 20'000; ++i) many += OracleRecord(i, 5);
  EXPECT_THAT(Read(many), testing::EndsWith(" 19998:1 19999:1 "));
  EXPECT_THAT(Read(many + std::string(24, 'x')), HasSubstr("offset 480000: not an oracleGeneral"));
}

TEST(Trace, SaysThatOtherBinaryFormatsAreUnknown) {
  std::string wide_keys;
  std::string big_endian_keys;
  for (uint32_t key = 1000; key < 1100; ++key) {
    wide_keys += BytesOf(uint64_t{key});
    big_endian_keys += BytesOf(__builtin_bswap32(key));
  }
  for (const std::string& content : {wide_keys, big_endian_keys}) {
    EXPECT_THAT(Read(content), HasSubstr("the only binary format known is oracleGeneral"));
  }
}

TEST(Trace, AsksForUtf8) {
  for (const std::string& content :
       {"\xFF\xFE" + Utf16("7\r\n8\r\n7\r\n", true), "\xFE\xFF" + Utf16("7\n8\n7", false),
        Utf16("key,size\n7,1\n8,2\n9,3\n", true), "\xFF\xFE\0\0"s + "7\0\0\0"s}) {
    EXPECT_THAT(Read(content), HasSubstr("UTF-16 or UTF-32, save it as UTF-8")) << Escape(content);
  }
}

TEST(Trace, StreamsLongFilesAndNoticesDamage) {
  std::string plain;
  std::string expected;
  Random random(1);
  while (plain.size() < 700'000) {  // Several windows, compressed or not.
    const uint64_t key = random.Next();
    plain += StrCat(key, "\r\n");
    expected += StrCat(key, ":1 ");
  }
  EXPECT_TRUE(Read(plain) == expected);
  const auto lines = std::count(plain.begin(), plain.end(), '\n');
  EXPECT_THAT(Read(plain + '\0'), HasSubstr(StrCat("line ", lines + 1, ": a zero byte")));
  for (const auto compress : {Gzip, Xz, Zstd, Bzip2}) {
    const std::string packed = compress(plain);
    EXPECT_TRUE(Read(packed + compress("7\n")) == expected + "7:1 ");
    for (const size_t size :
         {size_t{compress == Bzip2 ? 10U : 6U}, packed.size() / 2, packed.size() - 1}) {
      EXPECT_THAT(Read(packed.substr(0, size)),
                  testing::ContainsRegex(StrCat("offset ", size, ": the .* data is truncated")));
    }
    EXPECT_THAT(Read(compress("7\n") + "trailing rubbish"), HasSubstr("damaged"));
  }
  std::string wrong_checksum = Gzip("7\n");
  wrong_checksum.end()[-5] ^= 1;
  EXPECT_THAT(Read(wrong_checksum), HasSubstr("damaged"));
}

TEST(Trace, NoCutOrFlippedBitOfACompressedFileChangesItsRequests) {
  constexpr size_t kMagicBytes = 10;  // Without these, it is not known to be compressed.
  for (const auto compress : {Gzip, Xz, Bzip2}) {  // zstd's checksum is optional.
    const std::string first = compress("7\n8\n");
    const std::string packed = first + compress("9\n");
    for (size_t at = kMagicBytes; at < packed.size(); ++at) {
      const auto refused = testing::ContainsRegex("data is (truncated|damaged)");
      if (at != first.size()) EXPECT_THAT(Read(packed.substr(0, at)), refused) << at;
      std::string flipped = packed;
      flipped[at] ^= 4;
      EXPECT_THAT(Read(flipped), testing::AnyOf(refused, testing::Eq("7:1 8:1 9:1 "))) << at;
    }
  }
}

TEST(Trace, ReadsTwoLayersOfCompressionAndExplainsWhatItCannotRead) {
  EXPECT_EQ(Read(Gzip(Zstd("7\n"))), "7:1 ");
  EXPECT_EQ(Read(Xz(Gzip("7\n") + "\0\0"s + Gzip("8\n"))), "7:1 8:1 ");
  EXPECT_THAT(Read(Gzip(Xz(Gzip("7\n")))), HasSubstr("compressed many times"));
  EXPECT_THAT(Read(Xz("")), HasSubstr("no requests"));
  const std::string window_of_2gib = "\x28\xB5\x2F\xFD\0\xA8\x11\0\0"s + "7\n";
  EXPECT_THAT(Read(window_of_2gib), HasSubstr("zstd -dc --long=31"));
}

TEST(Trace, GeneratesZipfTrafficFromASeed) {
  ZipfOptions options{.records = 2, .alpha = 1, .requests = 9000, .value_size = 5};
  const std::string text = Drain(GenerateZipf(options));
  EXPECT_EQ(std::count(text.begin(), text.end(), '5'), 9000);
  EXPECT_NEAR(std::count(text.begin(), text.end(), '0'), 6000, 150);
  EXPECT_TRUE(Drain(GenerateZipf(options)) == text);
  ++options.seed;
  EXPECT_FALSE(Drain(GenerateZipf(options)) == text);
  options.alpha = -1;
  EXPECT_THAT(Drain(GenerateZipf(options)), HasSubstr("--alpha"));
}

}  // namespace
}  // namespace leasekv::model
