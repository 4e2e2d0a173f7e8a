# Loads the Vagrantfile in the current folder as each provider sees it. Needs no hypervisor.
require "vagrant"
require "vagrant-libvirt"

environment = Vagrant::Environment.new
%i[virtualbox libvirt].each do |provider|
  loaded = environment.vagrantfile.machine_config(:default, provider, environment.boxes, nil, false)
  vm = loaded[:config].vm
  settings = vm.get_provider_config(provider)
  unknown = settings._detected_errors
  abort "#{provider}: #{unknown.join(" ")}" unless unknown.empty?
  memory = provider == :libvirt ? settings.memory : settings.customizations.flatten.then { |all| all[all.index("--memory") + 1] }
  abort "#{provider}: the memory is #{memory}" unless memory.to_i == 2048
  abort "#{provider}: FAIRMETER_BOX is ignored" unless vm.box == ENV.fetch("FAIRMETER_BOX")
  exposed = vm.networks.reject { |kind, options| kind == :forwarded_port && options[:host_ip] == "127.0.0.1" }
  abort "#{provider}: reachable beyond the host's loopback: #{exposed}" unless exposed.empty?
  puts "The settings for #{provider} are sound."
end
