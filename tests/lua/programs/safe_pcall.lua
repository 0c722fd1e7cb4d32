-- A pcall made of a coroutine, which passes every yield on to its own resumer.

local callers = setmetatable({}, { __mode = "k" })

local function report(label, ...)
  print(label, select("#", ...), ...)
end

local function relay(co, handler, ok, ...)
  if not ok then return false, handler(co, ...) end
  if coroutine.status(co) == "dead" then return true, ... end
  return relay(co, handler, coroutine.resume(co, coroutine.yield(...)))
end

local function safe_xpcall(fn, handler, ...)
  local co = coroutine.create(fn)
  callers[co] = coroutine.running()
  return relay(co, handler, coroutine.resume(co, ...))
end

local function safe_pcall(fn, ...)
  return safe_xpcall(fn, function(_, problem) return problem end, ...)
end

local function outermost()
  local co = coroutine.running()
  while callers[co] do co = callers[co] end
  return co
end

function stumble(value)
  error(value, 0)
end

local function blame(co, problem)
  local text = debug.traceback(co, problem)
  return type(text) == "string" and text:find("stumble") ~= nil, type(text)
end

local script
script = coroutine.create(function()
  report("nothing", safe_pcall(function() end))
  report("padded", safe_pcall(function(a, b) return a, b end, 1))
  report("yields", safe_pcall(function(...) return coroutine.yield(...) end, nil, nil))
  report("nested", safe_pcall(safe_pcall, pcall, function() stumble(coroutine.yield()) end))
  report("identity", safe_pcall(function() return outermost() == script end))
  report("nil error", safe_pcall(stumble))
  report("string", safe_xpcall(stumble, blame, "ouch"))
  report("table", safe_xpcall(stumble, blame, {}))
  local _, text = xpcall(stumble, debug.traceback, "built in", "spare")
  return text:match("^[^\n]*\n[^\n]*"), text:find("stumble") ~= nil
end)

report("resume", coroutine.resume(script))
report("resume", coroutine.resume(script, "a", nil))
report("resume", coroutine.resume(script, 7))
report("main", safe_pcall(function() return select(2, coroutine.running()) end))
