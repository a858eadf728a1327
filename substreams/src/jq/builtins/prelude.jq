# Each is expanded where it is called, so none may call itself except through an inner `def`.

# Choosing.
def not: if . then false else true end;
def select(condition): if condition then . else empty end;
def error(message): message | error;
def values: select(. != null);
def nulls: select(. == null);
def booleans: select(isboolean);
def numbers: select(isnumber);
def strings: select(isstring);
def arrays: select(isarray);
def objects: select(isobject);
def iterables: select(isarray or isobject);
def scalars: select(isarray or isobject | not);
def normals: select(isnormal);
def finites: select(isfinite);
def abs: if . < 0 then -. end;

# Loops.
def recurse(next): def visit: ., (next | visit); visit;
def recurse(next; condition): recurse(next | select(condition));
def recurse: recurse(.[]?);
def repeat(values): def again: values, again; again;
def while(condition; next): def turn: select(condition) | ., (next | turn); turn;
def until(condition; next): def turn: if condition then . else next | turn end; turn;
def range($start; $stop; $step): $start
  | if $step > 0 then while(. < $stop; . + $step) else select($step < 0) | while(. > $stop; . + $step) end;
def range($start; $stop):
  if all($start, $stop; isnumber) then range($start; $stop; 1) else error("Range bounds must be numeric") end;
def range(stop): range(0; stop);

# Some of a filter's values.
def limit($count; values):
  if $count < 0 then error("limit doesn't support negative count")
  else select($count != 0) | _limit($count; values) end;
def skip($count; values):
  if $count < 0 then error("skip doesn't support negative count")
  elif $count == 0 then values
  else foreach values as $value ($count; . - 1; select(. < 0) | $value) end;
def nth($index; values):
  if $index < 0 then error("nth doesn't support negative indices") else first(skip($index; values)) end;
def last(values): reduce values as $value ([]; [$value]) | .[];
def first: .[0];
def last: .[-1];
def nth($index): .[$index];
def isempty(values): [first(values)] == [];
def any(values; condition): isempty(values | select(condition)) | not;
def all(values; condition): isempty(values | select(condition | not));
def any(condition): any(.[]; condition);
def all(condition): all(.[]; condition);
def any: any(.);
def all: all(.);
def IN(candidates): any(candidates == .; .);
def IN(values; candidates): any(values == candidates; .);

# Arrays and objects.
def map(change): [.[] | change];
def map_values(change): .[] |= change;
def with_entries(change): [to_entries[] | change] | from_entries;
def walk(change): def visit: (if isarray then map(visit) elif isobject then map_values(visit) end) | change; visit;
def add(values): [values] | add;
def in(container): . as $key | container | has($key);
def inside(whole): . as $part | whole | contains($part);
def sort_by(key): _sort_by(map([key]));
def group_by(key): _group_by(map([key]));
def unique_by(key): _unique_by(map([key]));
def min_by(key): _min_by(map([key]));
def max_by(key): _max_by(map([key]));
def indices($part):
  if isstring and ($part | isstring) then _indices($part)
  else .[if isarray and ($part | isarray | not) then [$part] else $part end] end;
def index(part): indices(part) | first;
def rindex(part): indices(part) | .[-1:] | first;
def transpose: . as $rows | [range(map(length) | max // 0) as $column | $rows | map(.[$column])];
def combinations: def from_here: if length > 0 then .[0][] as $head | .[1:] | from_here | [$head] + . else [] end; from_here;
def combinations(count): . as $choices | [range(count) | $choices] | combinations;
def INDEX(rows; key): reduce rows as $row ({}; .[$row | key | tostring] = $row);
def INDEX(key): INDEX(.[]; key);
def JOIN($table; rows; key): rows | [., $table[key]];
def JOIN($table; rows; key; combine): JOIN($table; rows; key) | combine;
def JOIN($table; key): [JOIN($table; .[]; key)];

# Paths.
def paths(condition): path(.[]? | recurse | select(condition));
def paths: paths(true);
def leaf_paths: paths(scalars);
def del(parts): delpaths([path(parts)]);
def pick(parts): . as $whole | reduce path(parts) as $path (null; setpath($path; $whole | getpath($path)));
def tostream: _stream[];
def fromstream(events):
  foreach events as $event ({};
    ($event | length == 2) as $has_leaf
    | (if .is_whole then {} end)
    | .is_whole = ($event[0] | length == if $has_leaf then 0 else 1 end)
    | if $has_leaf then setpath(["value"] + $event[0]; $event[1]) end;
    select(.is_whole).value);
def truncate_stream(events): . as $depth | null | events | select(.[0] | length > $depth) | .[0] |= .[$depth:];

# Texts.
def trimstr($text): ltrimstr($text) | rtrimstr($text);
def match(expression; flags): _matches(expression; flags)[];
def capture(expression; flags): match(expression; flags) | _named_groups;
def test($expression): ($expression | _with_flags) as $both | test($both[0]; $both[1]);
def match($expression): ($expression | _with_flags) as $both | match($both[0]; $both[1]);
def capture($expression): ($expression | _with_flags) as $both | capture($both[0]; $both[1]);
def scan($expression; $flags):
  match($expression; "g" + $flags) | if .captures == [] then .string else [.captures[].string] end;
def scan(expression): scan(expression; null);
def splits($expression; $flags): _split($expression; $flags + "g")[];
def splits(expression): splits(expression; null);
def split($expression; $flags): _split($expression; $flags + "g");
def sub($expression; replacement; $flags):
  _replace([match($expression; $flags) | [.offset, .length, (_named_groups | replacement)]])[];
def sub(expression; replacement): sub(expression; replacement; "");
def gsub(expression; replacement; flags): sub(expression; replacement; flags + "g");
def gsub(expression; replacement): sub(expression; replacement; "g");

# Times.
def todateiso8601: todate;
def fromdateiso8601: fromdate;
