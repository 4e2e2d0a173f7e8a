<?xml version="1.0" encoding="UTF-8"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <meta><unit>MBITPERSEC</unit></meta>
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Köln"><coordinates><x>6.9</x><y>50.9</y></coordinates></node>
   <node id="b"/>
   <node id="c"/>
  </nodes>
  <links>
   <link id="L1">
    <source>Köln</source><target>b</target>
    <preInstalledModule><capacity>40.0</capacity><cost>0.0</cost></preInstalledModule>
   </link>
   <link id="L2">
    <source>b</source><target>c</target>
    <additionalModules><addModule><capacity>622.0</capacity><cost>3.0</cost></addModule></additionalModules>
   </link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Köln</source><target>c</target><demandValue> 2.5 </demandValue></demand>
  <demand id="D2"><source>c</source><target>b</target><routingUnit>2</routingUnit><demandValue>3</demandValue></demand>
 </demands>
</network>
