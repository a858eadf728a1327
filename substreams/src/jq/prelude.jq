# Filters that jaq lacks or defines otherwise, written to behave as in jq.

def @text: tostring;

def _ltrimstr($text): ltrimstr($text);
def _rtrimstr($text): rtrimstr($text);
def ltrimstr($text): if isstring and ($text | isstring) then _ltrimstr($text) else . end;
def rtrimstr($text): if isstring and ($text | isstring) then _rtrimstr($text) else . end;

def IN(candidates): . as $value | any(candidates; . == $value);
def IN(values; candidates): any(values; IN(candidates));
def INDEX(rows; key): reduce rows as $row ({}; .[$row | key | tostring] = $row);
def INDEX(key): INDEX(.[]; key);
def leaf_paths: paths(scalars);

# Later paths go first, so that deleting one does not shift the others.
def delpaths($paths): reduce ($paths | unique | reverse[]) as $path (.; _delpath($path));
def del(paths): delpaths([path(paths)]);
def setpath($path; $value): _update(getpath($path); $value);
