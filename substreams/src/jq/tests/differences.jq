# jq 1.8, changed by each row of the manual's table of differences that a generated program can meet.

def jq_ltrimstr($text): ltrimstr($text);
def jq_rtrimstr($text): rtrimstr($text);
def ltrimstr($text): . as $same | try jq_ltrimstr($text) catch $same;
def rtrimstr($text): . as $same | try jq_rtrimstr($text) catch $same;
def trimstr($text): ltrimstr($text) | rtrimstr($text);

def jq_tonumber: tonumber;
def tonumber: . as $given | try (gsub("^[ \t\r\n]+|[ \t\r\n]+$"; "") | jq_tonumber) catch ($given | jq_tonumber);

def paths(condition): path(.[]? | .. | select(condition));
def leaf_paths: paths(scalars);
def isboolean: type == "boolean";
def isnumber: type == "number";
def isstring: type == "string";
def isarray: type == "array";
def isobject: type == "object";

def jq_from_entries: from_entries;
def from_entries: map(if (.key | type) == "number" then .key |= tostring end) | jq_from_entries;
def with_entries(change): to_entries | map(change) | from_entries;

def fraction: if type == "array" then .[5] // 0 end | if type == "number" then . - floor else 0 end;
def jq_gmtime: gmtime;
def gmtime: fraction as $fraction | if type == "number" then floor end | jq_gmtime | .[5] += $fraction;
def jq_mktime: mktime;
def mktime: (try jq_mktime catch null) as $seconds
  | ($seconds // (.[5] += 10 | jq_mktime - 10)) + fraction;
def jq_strftime($format): strftime($format);
def strftime($format): if type == "number" then floor end | jq_strftime($format);
def todate: strftime("%Y-%m-%dT%H:%M:%S") + (fraction * 1e6 | round | if . > 0 then . + 1e6 | "." + tostring[1:] | sub("0+$"; "") else "" end) + "Z";
def todateiso8601: todate;
def jq_fromdate: fromdate;
def fromdate: if type == "string" and test("^\\d{4}-.*\\.\\d+Z$") then (.[:19] | strptime("%FT%T") | mktime) + ("0" + .[19:-1] | tonumber) else jq_fromdate end;
