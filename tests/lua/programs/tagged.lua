-- Tagged coroutines: a yield goes to the nearest coroutine with its tag, through any others.

local tags = setmetatable({}, { __mode = "k" })
local passing = setmetatable({}, { __mode = "k" })

local function report(label, ...)
  print(label, select("#", ...), ...)
end

local function create(tag, fn)
  local co = coroutine.create(function(_, ...) return fn(...) end)
  tags[co] = tag
  return co
end

local function status(co)
  return passing[co] and "passing" or coroutine.status(co)
end

local function route(co, ok, ...)
  passing[co] = nil
  if not ok or coroutine.status(co) == "dead" then return ok, ... end
  local tag = ...
  if tag == tags[co] then return true, select(2, ...) end
  if not coroutine.isyieldable() then
    return route(co, coroutine.resume(co, false, "nobody handles " .. tostring(tag)))
  end
  passing[co] = true
  return route(co, coroutine.resume(co, coroutine.yield(...)))
end

local function resume(co, ...)
  if passing[co] then return false, "cannot resume a coroutine that passes a yield on" end
  if tags[co] == nil then return false, "not tagged: " .. type(co) end
  return route(co, coroutine.resume(co, true, ...))
end

local function delivered(ok, ...)
  if not ok then error(..., 0) end
  return ...
end

local function yield(tag, ...)
  return delivered(coroutine.yield(tag, ...))
end

local numbers = create("item", function(...)
  local limit = ...
  for i = 1, limit do
    report("answer", yield("ask", i, nil))
    yield("item", i / 2)
  end
  report("unknown", pcall(yield, "log"))
  return nil
end)

local reader = create("ask", function(...)
  repeat
    report("item", resume(numbers, ...))
  until status(numbers) == "dead"
  return resume(numbers)
end)

report("ask", resume(reader, 2, "spare"))
report("status", status(reader), status(numbers), resume(numbers))
report("ask", resume(reader))
report("end", resume(reader, nil, false, nil))
report("main", resume(coroutine.running()))
