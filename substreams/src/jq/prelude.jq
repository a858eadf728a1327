# Filters that jaq lacks or defines otherwise, written to behave as in jq.

def @text: tostring;

def _ltrimstr($text): ltrimstr($text);
def _rtrimstr($text): rtrimstr($text);
def ltrimstr($text): if isstring and ($text | isstring) then _ltrimstr($text) else . end;
def rtrimstr($text): if isstring and ($text | isstring) then _rtrimstr($text) else . end;

def _tonumber: tonumber;
def tonumber: . as $text | [_tonumber]
  | if length == 1 then .[0] else error("cannot parse \($text | tojson) as a number") end;
def _reverse: reverse;
def reverse: if . == null then [] else _reverse end;

def scan($expression; $flags): matches($expression; "g" + $flags)[] | map(.string)
  | if length > 1 then .[1:] else .[0] end;
def scan($expression): scan($expression; "");

def IN(candidates): . as $value | any(candidates; . == $value);
def IN(values; candidates): any(values; IN(candidates));
def INDEX(rows; key): reduce rows as $row ({}; .[$row | key | tostring] = $row);
def INDEX(key): INDEX(.[]; key);
def leaf_paths: paths(scalars);

# Later paths go first, so that deleting one does not shift the others.
def delpaths($paths): reduce ($paths | unique | reverse[]) as $path (.; _delpath($path));
def del(paths): delpaths([path(paths)]);
def setpath($path; $value): _update(getpath($path); $value);
