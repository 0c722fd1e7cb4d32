-- A game's script scheduler, with wait(seconds) and signals. lua_scheduler.py is its port.

local now, sleepers, listeners = 0, {}, {}

local function say(text)
  print(string.format("%.2f %s", now, text))
end

local function wake(co, ...)
  local ok, problem = coroutine.resume(co, ...)
  if not ok then say("a script failed: " .. tostring(problem)) end
end

local function start(script, ...)
  local co = coroutine.create(script)
  wake(co, ...)
  return co
end

local function wait(seconds)
  table.insert(sleepers, { now + seconds, (coroutine.running()) })
  coroutine.yield()
end

local function wait_for(name)
  listeners[name] = listeners[name] or {}
  table.insert(listeners[name], (coroutine.running()))
  return coroutine.yield()
end

local function signal(name, ...)
  local waiting = listeners[name] or {}
  listeners[name] = nil
  for _, co in ipairs(waiting) do
    if coroutine.status(co) == "suspended" then wake(co, ...) end
  end
end

local function update(dt)
  now = now + dt
  local earlier = sleepers
  sleepers = {}
  for _, sleeper in ipairs(earlier) do
    local due, co = table.unpack(sleeper)
    if due > now then
      table.insert(sleepers, sleeper)
    elseif coroutine.status(co) == "suspended" then
      wake(co)
    end
  end
end

local function bell(period)
  local _ <close> = setmetatable({}, { __close = function() say("bell: falls silent") end })
  while true do
    say("bell: rings")
    wait(period)
  end
end

local function guard(name)
  local room, loot = wait_for("alarm")
  say(name .. ": runs to the " .. room .. ", missing: " .. tostring(loot))
  local ringing = start(bell, 0.5)
  wait(0.75)
  coroutine.close(ringing)
  signal("caught", name)
end

local function pick_lock(seconds)
  wait(seconds)
  error("the pick snaps", 0)
end

local function thief()
  local ok, problem = pcall(pick_lock, 0.5)
  if not ok then say("thief: " .. problem) end
  signal("alarm", "vault")
  local captor = wait_for("caught")
  error("no lines for meeting " .. captor, 0)
end

start(guard, "guard")
start(thief)
for _ = 1, 8 do update(0.25) end
