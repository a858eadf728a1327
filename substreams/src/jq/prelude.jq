# Filters that jaq lacks or defines otherwise, written to behave as in jq.

def tojson: _tojson;
def tostring: if isstring then . else tojson end;
def @text: tostring;
def @json: tojson;

def join($separator):
  reduce (.[] | if . == null then "" elif isarray or isobject then error("cannot join \(.)") else tostring end)
    as $text (null; if . == null then $text else . + $separator + $text end) // "";

def _ltrimstr($text): ltrimstr($text);
def _rtrimstr($text): rtrimstr($text);
def ltrimstr($text): if isstring and ($text | isstring) then _ltrimstr($text) else . end;
def rtrimstr($text): if isstring and ($text | isstring) then _rtrimstr($text) else . end;

def _cell(quote):
  if isstring then quote
  elif isarray or isobject then error("\(.) is not valid in a row")
  elif . == null then ""
  else tojson end;
def _swap($old; $new): if . == "" then . else split($old) | join($new) end;
def @csv: map(_cell("\"" + _swap("\""; "\"\"") + "\"")) | join(",");
def @tsv:
  map(_cell(_swap("\\"; "\\\\") | _swap("\t"; "\\t") | _swap("\r"; "\\r") | _swap("\n"; "\\n")))
  | join("\t");

def IN(candidates): . as $value | any(candidates; . == $value);
def IN(values; candidates): any(values; IN(candidates));
def INDEX(rows; key): reduce rows as $row ({}; .[$row | key | tostring] = $row);
def INDEX(key): INDEX(.[]; key);
def leaf_paths: paths(scalars);

# Later paths go first, so that deleting one does not shift the others.
def delpaths($paths): reduce ($paths | unique | reverse[]) as $path (.; _delpath($path));
def del(paths): delpaths([path(paths)]);

def from_entries:
  reduce .[] as $entry ({};
    .[$entry | .key // .Key // .name // .Name | tostring]
      = ($entry | if has("value") then .value else .Value end));
def with_entries(change): to_entries | map(change) | from_entries;
