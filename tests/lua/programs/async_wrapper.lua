-- Turn functions that take a callback into ones that wait, and count what passes through.

local queue, owners = {}, setmetatable({}, { __mode = "k" })

local function report(label, ...)
  print(label, select("#", ...), ...)
end

local function spawn(name, fn, done, ...)
  local co = coroutine.create(fn)
  owners[co] = name
  local step
  local function settle(ok, ...)
    if not ok then
      local text = debug.traceback(co, ...)
      return done(false, text:match("^[^\n]*"), text:find("give_up") ~= nil)
    end
    if coroutine.status(co) == "dead" then return done(true, ...) end
    local operation = ...
    operation(step, select(2, ...))
  end
  function step(...) settle(coroutine.resume(co, ...)) end
  step(...)
end

local function waiting(operation)
  return function(...) return coroutine.yield(operation, ...) end
end

local echo = waiting(function(callback, ...)
  local args = table.pack(...)
  table.insert(queue, function() callback(table.unpack(args, 1, args.n)) end)
end)

local all = waiting(function(callback, ...)
  local left, firsts = select("#", ...), {}
  for i, job in ipairs({ ... }) do
    spawn("job " .. i, job, function(...)
      firsts[i], left = select(2, ...), left - 1
      if left == 0 then callback(table.unpack(firsts)) end
    end)
  end
end)

local function give_up(why)
  error(why, 0)
end

local function main(first, missing)
  report("arguments", first, missing)
  report("nothing", echo())
  report("nil", echo(nil))
  report("holes", echo(nil, 2.0, nil))
  report("protected", pcall(echo, 1, nil))
  report("assert", pcall(assert, echo(nil, "timed out")))
  report("all", all(function() echo() return owners[coroutine.running()] end,
                    function() return echo("quick") end))
  return echo("last", nil)
end

owners[coroutine.running()] = "main"
report(owners[coroutine.running()], type(coroutine.running()))
spawn("first", main, function(...) report("done", ...) end, "one")
spawn("second", function() give_up(echo("no route")) end, function(...) report("failed", ...) end)
while #queue > 0 do table.remove(queue, 1)() end
